from jaxleslie._cli.main import main

raise SystemExit(main())
