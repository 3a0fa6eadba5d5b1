# Deployments for a work pool, in place of the runner of `eacp up`. Its workers need eacp installed. See docs/servers.md.
name: eacp
pull: []

definitions:
  shared: &shared
    work_pool: {name: eacp}
    concurrency_limit: {limit: 1, collision_strategy: ENQUEUE}
    # The flow checks them, and knows more than the form's choices.
    enforce_parameter_schema: false

deployments:
  - {<<: *shared, name: demo-pool, entrypoint: flows.evaluate.demo}
  - {<<: *shared, name: evaluate-pool, entrypoint: flows.evaluate.evaluate}
  - {<<: *shared, name: stream-pool, entrypoint: flows.evaluate.stream}
  - {<<: *shared, name: preset-pool, entrypoint: flows.evaluate.preset}
  - {<<: *shared, name: download-pool, entrypoint: flows.download.download}
  - {<<: *shared, name: monitor-pool, entrypoint: flows.monitor.monitor}
  - {<<: *shared, name: predict-pool, entrypoint: flows.after_alert.predict}
  - {<<: *shared, name: audit-pool, entrypoint: flows.after_alert.audit}
  - {<<: *shared, name: certify-pool, entrypoint: flows.after_alert.certify}
  - {<<: *shared, name: experiment-file-pool, entrypoint: flows.evaluate.experiment_file}

  - <<: *shared
    name: nightly-pool
    entrypoint: flows.evaluate.experiment_file
    # So that its runs do not pile up. Start one by hand from experiment-file-pool, where it waits its turn.
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}
    parameters: {file: /data/nightly.yaml}
    schedules:
      - {cron: "0 3 * * *", timezone: Europe/Berlin, active: false}
