"""``python -m rids_torch`` is ``rids``."""

from rids_torch.cli import main

if __name__ == "__main__":
    main()
