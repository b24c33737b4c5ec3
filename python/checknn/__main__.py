from ._fleet.commands import main

raise SystemExit(main())
