# Each pod reads the same config and takes its share of the stations. See docs/deployment.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: phasemend
  labels:
    app.kubernetes.io/name: phasemend
data:
  phasemend.toml: |
    [mqtt]
    url = "mqtt://mosquitto:1883"

    [[source_tables]]
    url = "ntrip://caster.example.org:2101"
    match = ["*"]
---
apiVersion: v1
kind: Service
metadata:
  name: phasemend
  labels:
    app.kubernetes.io/name: phasemend
spec:
  clusterIP: None  # the pods hold different stations, so requests must not be balanced over them
  publishNotReadyAddresses: true  # a pod that lost the broker must still be scraped
  selector:
    app.kubernetes.io/name: phasemend
  ports:
    - name: http
      port: 9480
      targetPort: http
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: phasemend
  labels:
    app.kubernetes.io/name: phasemend
spec:
  replicas: 3  # must equal the N of PHASEMEND_SHARD below
  serviceName: phasemend
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: phasemend
  template:
    metadata:
      labels:
        app.kubernetes.io/name: phasemend
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would add PHASEMEND_* variables of their own
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: phasemend
      containers:
        - name: phasemend
          image: phasemend:0.3.1  # where you pushed it
          args: [run]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: PHASEMEND_SHARD
              value: $(POD_NAME)/3
            - name: PHASEMEND_LOG_FORMAT
              value: json
            - name: PHASEMEND_USER
              valueFrom:
                secretKeyRef:
                  name: phasemend-caster
                  key: user
            - name: PHASEMEND_PASSWORD_FILE
              value: /run/secrets/caster/password
          ports:
            - name: http
              containerPort: 9480
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          # Independent of casters and the broker, whose outages a restart would only make worse.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 15
            timeoutSeconds: 10
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          # For up to 1,000 stations a pod. No CPU limit: throttling would delay the epochs, which all
          # arrive just after the second.
          resources:
            requests: {cpu: "1", memory: 768Mi}
            limits: {memory: 1536Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/phasemend, readOnly: true}
            - {name: caster, mountPath: /run/secrets/caster, readOnly: true}
            - {name: state, mountPath: /var/lib/phasemend}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap:
            name: phasemend
        - name: caster
          secret:
            secretName: phasemend-caster
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 128Mi}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 1Gi
