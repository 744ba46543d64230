"""`python -m train fit --config ...` trains, and `python -m train export ...` writes weights."""

import sys

if __name__ == "__main__":
    try:
        if sys.argv[1:2] == ["export"]:
            from train.export import main
        else:
            from train.cli import main
        main()
    except UnicodeDecodeError as error:
        sys.exit(f"train: error: save the config as UTF-8 ({error})")
    except (OSError, ValueError) as error:
        sys.exit(f"train: error: {error}")
