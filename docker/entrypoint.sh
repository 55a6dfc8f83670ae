#!/usr/bin/env bash
# paper            both of the paper's figures, on $RANKS ranks, into /results
# test [ARGS]      the test suite
# complex COMMAND  one of these commands in complex mode
# COMMAND          anything else, as it is
set -eo pipefail
if [ "$1" = complex ]; then
  source /usr/local/bin/dolfinx-complex-mode
  shift
fi
case "${1:-paper}" in
  paper)
    for problem in wave diffusion; do
      mpiexec -n "${RANKS:-2}" python3 "/opt/dolfinx-scm/demos/demo_$problem.py" --out /results
    done
    ;;
  test) cd /opt/dolfinx-scm && exec python3 -m pytest "${@:2}" ;;
  *) exec "$@" ;;
esac
