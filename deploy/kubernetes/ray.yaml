# The Ray cluster, for the KubeRay operator. docs/how-to/ray.md explains `mgcc node`.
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
            command: [mgcc, node]
            args: ["--ip=$(POD_IP)", --port=6379, --cpus=0]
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
              command: [mgcc, node]
              args: ["--join=mgcc-ray-head-svc:6379", "--ip=$(POD_IP)", --port=6380, --cpus=1]
              env:
                - {name: RAY_AUTH_MODE, value: token}
                # For the init container's `ray health-check`.
                - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
                - {name: RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER, value: "0"}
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
