"""`python -m droid_slam` is the `droid-slam` command."""

from droid_slam.cli import program

if __name__ == "__main__":
    program()
