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
  - {<<: *shared, name: demo-pool, entrypoint: eacp.flows.evaluate.demo}
  - {<<: *shared, name: evaluate-pool, entrypoint: eacp.flows.evaluate.evaluate}
  - {<<: *shared, name: stream-pool, entrypoint: eacp.flows.evaluate.stream}
  - {<<: *shared, name: preset-pool, entrypoint: eacp.flows.evaluate.preset}
  - {<<: *shared, name: download-pool, entrypoint: eacp.flows.download.download}
  - {<<: *shared, name: monitor-pool, entrypoint: eacp.flows.monitor.monitor}
  - {<<: *shared, name: predict-pool, entrypoint: eacp.flows.after_alert.predict}
  - {<<: *shared, name: audit-pool, entrypoint: eacp.flows.after_alert.audit}
  - {<<: *shared, name: certify-pool, entrypoint: eacp.flows.after_alert.certify}
  - {<<: *shared, name: experiment-file-pool, entrypoint: eacp.flows.evaluate.experiment_file}

  - <<: *shared
    name: nightly-pool
    entrypoint: eacp.flows.evaluate.experiment_file
    # So that its runs do not pile up. Start one by hand from experiment-file-pool, where it waits its turn.
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}
    parameters: {file: /data/nightly.yaml}
    schedules:
      - {cron: "0 3 * * *", timezone: Europe/Berlin, active: false}
