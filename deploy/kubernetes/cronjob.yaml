# kubectl create configmap dacv-jobs --from-file=jobs.toml
# In jobs.toml, give URLs for `output` and `data`: the pod keeps nothing.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: dacv-nightly
spec:
  schedule: "30 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # A failed run is tried again, and continues from its checkpoints.
      backoffLimit: 3
      podFailurePolicy:
        rules:
          # Bad input and a missed quality gate would only happen again.
          - action: FailJob
            onExitCodes: {operator: In, values: [2, 3]}
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: batch
              image: dacv:0.1.0
              args: [dacv, batch, /jobs/jobs.toml, --scheduler, "tcp://dacv-scheduler:8786", --wait, 10m]
              envFrom:
                - secretRef: {name: dacv-storage, optional: true}
              volumeMounts:
                - {name: jobs, mountPath: /jobs, readOnly: true}
              resources:
                requests: {cpu: "2", memory: 8Gi}
          volumes:
            - name: jobs
              configMap: {name: dacv-jobs}
