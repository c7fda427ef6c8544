"""`jaxleslie init`: write a first model file."""

from argparse import Namespace

from jaxleslie._cli import inputs
from jaxleslie._errors import InputError
from jaxleslie._files import write_atomically
from jaxleslie._model_files.first_model import first_model


def run(arguments: Namespace) -> None:
    target = arguments.out / "model.toml" if arguments.out.is_dir() else arguments.out
    if target.exists():
        raise InputError(f"{target} already exists. Choose another name with --out.")
    text, guesses = first_model(
        arguments.life_table, arguments.counts, target, arguments.census, inputs.reading(arguments)
    )
    write_atomically(target, text.encode())
    print(f"Wrote {target}. It assumes the following; edit the lines marked CHECK where that is wrong.")
    print(*(f"  - {guess}" for guess in guesses), f"Next: jaxleslie grid {target} --out results", sep="\n")
