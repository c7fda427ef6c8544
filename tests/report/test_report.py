from dataclasses import replace

import jaxleslie as jl


def test_the_page_lists_a_warning_as_text(tmp_path):
    analysis = replace(jl.analyze([[0, 2], [0.5, 0.5]]), warnings=(jl.Caveat("odd", "<b>Odd.</b>", "Look."),))
    assert "<li>&lt;b&gt;Odd.&lt;/b&gt; Look.</li>" in jl.report(tmp_path, analysis).read_text()
