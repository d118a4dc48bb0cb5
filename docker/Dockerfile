FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE NOTICE requirements/pins.txt ./
COPY avng_dask avng_dask
COPY flows flows
RUN python -m venv /opt/avng \
    && /opt/avng/bin/pip install --no-cache-dir --constraint pins.txt .

FROM python:3.11-slim-bookworm
# rasterio's wheel links against the system's expat.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 avng
COPY --from=build /opt/avng /opt/avng
ENV PATH=/opt/avng/bin:$PATH \
    DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/home/avng/prefect-ui
USER 10001
WORKDIR /home/avng
CMD ["avng", "--help"]
