from mak_mpi.cli.main import main

raise SystemExit(main())
