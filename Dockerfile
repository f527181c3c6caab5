# tests/deploy/check_image.py builds on a Debian of this release made by debootstrap, with no registry.
ARG BASE_IMAGE=debian:trixie-slim

# hadolint ignore=DL3006
FROM ${BASE_IMAGE} AS python
# Debian drops a version from its mirrors when it issues a fix, so versions cannot be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates python3 tini \
    && rm -rf /var/lib/apt/lists/*
# Numba's cache is valid for one kind of CPU. `generic` is the one that every machine of the architecture is.
ENV PATH=/opt/phasemend/bin:${PATH} \
    NUMBA_CPU_NAME=generic


FROM python AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/phasemend
WORKDIR /src
# The dependencies come first, so that a change to the sources does not fetch them again.
COPY deploy/image/requirements.txt ./
RUN pip install --no-cache-dir --no-deps --requirement requirements.txt
COPY pyproject.toml README.md deploy/image/compile_kernels.py ./
COPY service service
RUN pip install --no-cache-dir --no-deps . \
    && pip check \
    && pip uninstall --yes pip \
    && NUMBA_CACHE_DIR=/opt/phasemend/kernels python compile_kernels.py \
    && chmod -R a+rX /opt/phasemend


FROM python
COPY --from=build /opt/phasemend /opt/phasemend
COPY deploy/image/entrypoint.sh deploy/image/health.py /opt/phasemend/
RUN chmod a+r /opt/phasemend/entrypoint.sh /opt/phasemend/health.py \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /tmp --shell /usr/sbin/nologin phasemend \
    && install --directory --owner phasemend --group phasemend /var/lib/phasemend /var/lib/phasemend/archive
ENV NUMBA_CACHE_DIR=/tmp/phasemend-kernels \
    PHASEMEND_HTTP=0.0.0.0:9480 \
    PHASEMEND_STATE_DIR=/var/lib/phasemend \
    PYTHONUNBUFFERED=1
USER 10001:10001
VOLUME /var/lib/phasemend
EXPOSE 9480
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["python", "/opt/phasemend/health.py"]
ENTRYPOINT ["tini", "--", "sh", "/opt/phasemend/entrypoint.sh"]
CMD ["run"]
