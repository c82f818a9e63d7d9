# The Ray cluster, for the KubeRay operator. docs/how-to/ray.md explains each setting.
apiVersion: v1
kind: ConfigMap
metadata:
  name: mgcc-ray-environment
data:
  HOME: /etc/ray-home
  RAY_AUTH_MODE: token
  RAY_USAGE_STATS_ENABLED: "0"
  RAY_USAGE_STATS_REPORT_URL: http://127.0.0.1:9/
  no_proxy: "*"
  # At 0, Ray refuses a second node. At 1 it listens on the pod's network, which the policy below fences in.
  RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER: "1"
  OMP_NUM_THREADS: "1"
  OPENBLAS_NUM_THREADS: "1"
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: mgcc-ray-home
data:
  # Without this file in HOME, Ray queries the cloud metadata addresses.
  ray_bootstrap_config.yaml: "{}"
---
# Ray's nodes reach each other and the DNS, and nothing else. Only the controller's two ports are open to others.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mgcc-ray
spec:
  podSelector:
    matchLabels: {mgcc/ray-node: "true"}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {mgcc/ray-node: "true"}
  egress:
    - to:
        - podSelector:
            matchLabels: {mgcc/ray-node: "true"}
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mgcc
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: mgcc}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 50051}, {port: 9464}]
---
# The commands and probes are written out, because KubeRay's own expect Ray's dashboard.
# The token is under env: KubeRay's init container, which waits for the head, copies that and not envFrom.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: mgcc-ray
spec:
  rayVersion: "2.61.0"
  headGroupSpec:
    rayStartParams: {}
    template:
      metadata:
        labels: {mgcc/ray-node: "true"}
        annotations: {ray.io/overwrite-container-cmd: "true"}
      spec:
        automountServiceAccountToken: false
        enableServiceLinks: false
        securityContext:
          runAsNonRoot: true
          runAsUser: 10001
          runAsGroup: 10001
          seccompProfile: {type: RuntimeDefault}
        containers:
          - name: ray
            image: mgcc:0.1.0
            command: [ray, start]
            args:
              - --head
              - --port=6379
              - --include-dashboard=false
              - --temp-dir=/tmp/ray
              - --block
              - --node-ip-address=$(POD_IP)
              - --num-cpus=0
              - --object-store-memory=134217728
              - --node-manager-port=6380
              - --min-worker-port=0
              - --max-worker-port=0
            envFrom:
              - configMapRef: {name: mgcc-ray-environment}
            env:
              - {name: RAY_AUTH_MODE, value: token}
              - name: RAY_AUTH_TOKEN
                valueFrom: {secretKeyRef: {name: mgcc-ray, key: RAY_AUTH_TOKEN}}
              - name: POD_IP
                valueFrom: {fieldRef: {fieldPath: status.podIP}}
            ports:
              - {name: gcs, containerPort: 6379}
            readinessProbe:
              tcpSocket: {port: 6379}
            livenessProbe:
              tcpSocket: {port: 6379}
              initialDelaySeconds: 60
            resources:
              requests: {cpu: 250m, memory: 1Gi}
              limits: {memory: 2Gi}
            securityContext:
              allowPrivilegeEscalation: false
              capabilities: {drop: [ALL]}
            volumeMounts:
              - {name: ray-home, mountPath: /etc/ray-home}
        volumes:
          - {name: ray-home, configMap: {name: mgcc-ray-home}}
  workerGroupSpecs:
    - groupName: search
      replicas: 2
      minReplicas: 1
      maxReplicas: 64
      rayStartParams: {}
      template:
        metadata:
          labels: {mgcc/ray-node: "true"}
          annotations: {ray.io/overwrite-container-cmd: "true"}
        spec:
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: ray
              image: mgcc:0.1.0
              command: [ray, start]
              args:
                - --address=mgcc-ray-head-svc:6379
                - --block
                - --node-ip-address=$(POD_IP)
                - --num-cpus=1
                - --object-store-memory=134217728
                - --node-manager-port=6380
                - --min-worker-port=0
                - --max-worker-port=0
              envFrom:
                - configMapRef: {name: mgcc-ray-environment}
              env:
                - {name: RAY_AUTH_MODE, value: token}
                - name: RAY_AUTH_TOKEN
                  valueFrom: {secretKeyRef: {name: mgcc-ray, key: RAY_AUTH_TOKEN}}
                - name: POD_IP
                  valueFrom: {fieldRef: {fieldPath: status.podIP}}
              readinessProbe:
                tcpSocket: {port: 6380}
              livenessProbe:
                tcpSocket: {port: 6380}
                initialDelaySeconds: 60
              resources:
                requests: {cpu: "1", memory: 1Gi}
                limits: {memory: 2Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: ray-home, mountPath: /etc/ray-home}
          volumes:
            - {name: ray-home, configMap: {name: mgcc-ray-home}}
