# Set AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AVNG_EVENT_TOKEN, then:
#   docker compose -f docker/compose.yaml up --build
name: avng

x-keys: &keys
  AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?choose an access key}
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?choose a secret key}

x-storage: &storage
  <<: *keys
  AWS_ENDPOINT_URL: http://store:8333
  AWS_DEFAULT_REGION: us-east-1

x-avng: &avng
  image: avng-dask:0.1.0
  pull_policy: never  # `bucket` builds it: Compose refuses several builds of one tag
  restart: unless-stopped
  init: true

services:
  store:
    image: chrislusf/seaweedfs:4.48
    command: [server, -dir=/data, -ip=store, -ip.bind=0.0.0.0, -master.telemetry=false, -s3, -s3.port=8333,
              -s3.port.iceberg=0, -s3.port.lance=0, -master.volumeSizeLimitMB=1024, -volume.max=0]
    environment:
      <<: *keys
      WEED_NOTIFICATION_WEBHOOK_BEARER_TOKEN: ${AVNG_EVENT_TOKEN:?choose a token for S3 events}
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["store:/data", "./notification.toml:/etc/seaweedfs/notification.toml:ro"]
    restart: unless-stopped

  bucket:
    <<: *avng
    build:
      context: ..
      dockerfile: docker/Dockerfile
    pull_policy: build
    command: [python, -c, "import s3fs; s3fs.S3FileSystem().makedirs('avng', exist_ok=True)"]
    environment: *storage
    depends_on: [store]
    restart: on-failure

  prefect:
    <<: *avng
    command: [prefect, server, start, --host, 0.0.0.0, --port, "4200"]
    environment:
      PREFECT_SERVER_UI_API_URL: /api
    ports: ["127.0.0.1:4200:4200"]
    volumes: ["prefect:/home/avng"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 5s
      retries: 30

  scheduler:
    <<: *avng
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *avng
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB, --no-dashboard,
              --preload, avng_dask.engine.host]
    environment: *storage
    depends_on: [scheduler]
    deploy:
      replicas: 2

  service:
    <<: *avng
    command: [avng, serve, "s3://avng/inbox", "s3://avng/out", --host, 0.0.0.0, --port, "8642",
              --scheduler, "tcp://scheduler:8786", --prefect-url, "http://prefect:4200/api"]
    environment:
      <<: *storage
      AVNG_EVENT_TOKEN: ${AVNG_EVENT_TOKEN:?choose a token for S3 events}
      AVNG_BUCKETS: s3://avng web=http://127.0.0.1:8333/avng
    ports: ["127.0.0.1:8642:8642"]
    depends_on:
      bucket: {condition: service_completed_successfully}
      prefect: {condition: service_healthy}
      scheduler: {condition: service_started}

volumes:
  store:
  prefect:
