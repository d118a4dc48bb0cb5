# For sites that run flows on their own work pool. `avng serve` needs none of this: it makes its own deployments.
# The pool's workers need avng-dask installed, the AWS variables, and AVNG_SCHEDULER.
#   AVNG_INBOX=s3://bucket/inbox AVNG_OUT=s3://bucket/out prefect deploy --all --prefect-file deploy/prefect.yaml
# To start a line, emit avng.line.ready for the resource id avng.inbox.pool; docs/operations.md has the command.
name: avng-dask
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: /tmp

deployments:
  - name: uploads
    entrypoint: avng_flows.definitions.process_line
    parameters:
      inbox: "{{ $AVNG_INBOX }}"
      out: "{{ $AVNG_OUT }}"
    work_pool:
      name: avng
    triggers:
      - type: event
        expect: [avng.line.ready]
        match:
          prefect.resource.id: avng.inbox.pool
        parameters:
          line: "{{ event.payload.line }}"

  - name: schedule
    entrypoint: avng_flows.definitions.reprocess_archive
    parameters:
      out: "{{ $AVNG_OUT }}"
    work_pool:
      name: avng
    concurrency_limit: 1
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
