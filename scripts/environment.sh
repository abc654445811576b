# Sourced by the other scripts.

# use_environment FOLDER PIP-ARGUMENTS...: activates a virtual environment, installing when anything changed.
use_environment() {
  local folder=$1 wanted
  shift
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 10))' || { echo "Install Python 3.10 or later." >&2; exit 1; }
  [ -x "$folder/bin/pip" ] || python3 -m venv "$folder"
  . "$folder/bin/activate"
  wanted="$* $(cksum < pyproject.toml)"
  if [ "$(cat "$folder/installed" 2>/dev/null)" != "$wanted" ]; then
    echo "Installing into $folder" >&2
    # uv is many times faster, but does not read pip's settings, such as a private index.
    { python -m pip install --quiet --disable-pip-version-check uv && uv pip install --quiet --compile-bytecode "$@"; } ||
      python -m pip install --quiet --disable-pip-version-check "$@"
    echo "$wanted" > "$folder/installed"
  fi
}

# need_program DEBIAN-PACKAGE HOMEBREW-PACKAGE PROGRAM...: installs the package unless one of the programs is there.
need_program() {
  local debian=$1 homebrew=$2 program
  shift 2
  for program in "$@"; do
    command -v "$program" > /dev/null && return
  done
  if [ "$(id -u)" = 0 ] && command -v apt-get > /dev/null; then
    apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$debian" > /dev/null
  else
    echo "The tests need $1: run 'sudo apt-get install $debian' or 'brew install $homebrew', then try again." >&2
    exit 1
  fi
}
