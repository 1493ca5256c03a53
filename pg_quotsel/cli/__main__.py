import sys

from pg_quotsel.cli.main import main

sys.exit(main())
