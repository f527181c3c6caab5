#!/bin/sh
# The image's entry point: `phasemend` with the given arguments.
set -eu

# The commands for files add kernels of their own, and the root file system may be read-only.
if ! { mkdir -p "$NUMBA_CACHE_DIR" && cp -R /opt/phasemend/kernels/. "$NUMBA_CACHE_DIR"; } 2>/dev/null; then
    echo "phasemend: cannot write to $NUMBA_CACHE_DIR; mount a tmpfs or an emptyDir at /tmp" >&2
    exit 1
fi

config=/etc/phasemend/phasemend.toml
if [ -z "${PHASEMEND_CONFIG:-}" ] && [ -e "$config" ]; then
    export PHASEMEND_CONFIG="$config"
fi

# For docker-compose.yml. Not the default: a service that lost its config must not publish made-up stations.
if [ "${1:-}" = run-or-demo ]; then
    if [ -n "${PHASEMEND_CONFIG:-}${PHASEMEND_SOURCES:-}" ]; then
        set -- run
    else
        echo "phasemend: there is no $config, so the stations are simulated" >&2
        set -- demo --http "$PHASEMEND_HTTP" ${PHASEMEND_MQTT:+--mqtt "$PHASEMEND_MQTT"}
    fi
fi

exec phasemend "$@"
