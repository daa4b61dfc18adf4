#!/bin/sh
# Hand the arguments to dolfinx-slod, unless they name another program such as mpiexec or python.
case "${1:-}" in
    demo | study | info | -* | "") exec dolfinx-slod "$@" ;;
    *) exec "$@" ;;
esac
