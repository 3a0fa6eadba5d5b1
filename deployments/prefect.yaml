# Deployments for a work pool, in place of the runner of `eacp up`. Its workers need eacp installed. See docs/team.md.
name: eacp
pull: []

definitions:
  shared: &shared
    work_pool: {name: eacp}
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}
    # The flow checks them, and knows more than the form's choices.
    enforce_parameter_schema: false

deployments:
  - {<<: *shared, name: demo-pool, entrypoint: flows.evaluate.demo}
  - {<<: *shared, name: evaluate-pool, entrypoint: flows.evaluate.evaluate}
  - {<<: *shared, name: stream-pool, entrypoint: flows.evaluate.stream}
  - {<<: *shared, name: preset-pool, entrypoint: flows.evaluate.preset}
  - {<<: *shared, name: download-pool, entrypoint: flows.download.download}
  - {<<: *shared, name: monitor-pool, entrypoint: flows.monitor.monitor}

  - <<: *shared
    name: nightly-pool
    entrypoint: flows.evaluate.experiment_file
    parameters: {file: /data/nightly.yaml}
    schedules:
      - {cron: "0 3 * * *", timezone: Europe/Berlin, active: false}
