# Deployments for work pools. The workers need hazefield installed, and nothing from this repository.
#   export HAZEFIELD_NETWORK=/network/network.toml   # as the workers see it
#   prefect work-pool create hazefield --type process
#   prefect deploy --prefect-file deploy/prefect.yaml -n cycle -n backfill
#   prefect worker start --pool hazefield
name: hazefield

# Otherwise Prefect would look for the deploying machine's folder on the worker.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: /

deployments:
  - &cycle
    name: cycle
    entrypoint: hazefield.flows.assimilate.assimilate
    tags: [hazefield]
    parameters: &parameters
      network_file: "{{ $HAZEFIELD_NETWORK }}"
      scheduler: "{{ $HAZEFIELD_SCHEDULER }}" # a Dask scheduler's address, if set
    # This stands in for the network file's `schedule`, which only `hazefield serve` reads.
    schedules:
      - cron: "45 * * * *" # AirNow's file of an hour appears at about minute 35
        timezone: UTC
    # A run takes the present hour and catches up, so one that would have to queue has nothing to add.
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW
    work_pool:
      name: hazefield

  - name: backfill
    entrypoint: hazefield.flows.assimilate.backfill
    tags: [hazefield]
    parameters: *parameters
    work_pool:
      name: hazefield

  # In place of `cycle`, on a pool made from kubernetes-job-template.json.
  - <<: *cycle
    name: cycle-gpu
    parameters:
      network_file: "{{ $HAZEFIELD_NETWORK }}"
      device: cuda
    work_pool:
      name: hazefield-gpu
