"""`fit --config NAME` trains, and `export CHECKPOINT -o WEIGHTS` writes a weights file."""

import sys


def main(arguments: list[str], program: str) -> None:
    try:
        if arguments[:1] == ["predict"]:
            raise ValueError(
                "export the weights, and apply them by `torchbh restore` or `torchbh correct`"
            )
        if arguments[:1] == ["export"]:
            from train import export  # which needs no Lightning

            export.main(arguments[1:], program)
        else:
            from train import cli

            cli.main(arguments, program)
    except UnicodeDecodeError as error:
        sys.exit(f"train: error: save the config as UTF-8 ({error})")
    except (FloatingPointError, OSError, ValueError) as error:
        cause: BaseException = error
        while str(cause).startswith("Does not validate") and cause.__cause__:  # jsonargparse's
            cause = cause.__cause__
        told = str(cause).strip()
        if "in DataLoader worker" in told:  # whose traceback ends with the cause
            told = told.splitlines()[-1].partition(": ")[2]
        sys.exit(f"train: error: {told}")


if __name__ == "__main__":
    main(sys.argv[1:], "python -m train")
