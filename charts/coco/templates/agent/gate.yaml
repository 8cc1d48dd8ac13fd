{{- /* Gives each new pod that a chain selects the init container in gate.sh. */}}
{{- if and (.Values.agent).enabled (ne (toString .Values.agent.gate) "false") }}
{{- $name := printf "%s-gate" .Release.Name }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "coco.agent.labels" . | nindent 4 }}
spec:
  # The API server applies the policy once for each chain in the pod's namespace.
  paramKind: {apiVersion: coco-sfc.io/v1alpha1, kind: ServiceChain}
  # With Fail, no pod of any namespace could be created while the API server does not know the CRD.
  failurePolicy: Ignore
  reinvocationPolicy: IfNeeded
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
    objectSelector:
      matchExpressions:
        - {key: app.kubernetes.io/managed-by, operator: NotIn, values: [coco-sfc]}
    {{- with .Values.watchNamespaces }}
    namespaceSelector:
      matchExpressions:
        - {key: kubernetes.io/metadata.name, operator: In, values: {{ toJson . }}}
    {{- end }}
  matchConditions:
    - name: has-a-pods-port
      expression: has(params.spec.ingress) && has(params.spec.ingress.pods)
    - name: has-a-network-of-its-own
      expression: "!object.spec.?hostNetwork.orValue(false)"
  variables:
    - name: labels
      expression: object.metadata.?labels.orValue({})
    - name: selector
      expression: params.spec.ingress.pods.selector
    - name: needsGate
      expression: >-
        !object.spec.?initContainers.orValue([]).exists(c, c.name == 'coco-gate')
        && variables.selector.?matchLabels.orValue({}).all(key,
          key in variables.labels && variables.labels[key] == variables.selector.matchLabels[key])
        && variables.selector.?matchExpressions.orValue([]).all(e,
          (e.operator in ['In', 'Exists']) == (e.key in variables.labels
            && (e.operator in ['Exists', 'DoesNotExist'] || variables.labels[e.key] in e.values)))
    # With the CPU and memory of the first container, the pod keeps its size and its QoS class.
    {{- range $kind := list "requests" "limits" }}
    - name: {{ $kind }}
      expression: >-
        object.spec.containers[0].?resources.?{{ $kind }}.orValue({})
          .transformMap(key, value, key in ['cpu', 'memory'], value)
    {{- end }}
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: |
          !variables.needsGate ? [] :
          (has(object.metadata.labels) ? [] : [JSONPatch{op: 'add', path: '/metadata/labels', value: {}}])
          + (has(object.spec.volumes) ? [] : [JSONPatch{op: 'add', path: '/spec/volumes', value: []}])
          + (has(object.spec.initContainers) ? [] : [JSONPatch{op: 'add', path: '/spec/initContainers', value: []}])
          + [
            JSONPatch{op: 'add', path: '/metadata/labels/coco-sfc.io~1gate', value: params.spec.ingress.pods.onFailure},
            JSONPatch{op: 'add', path: '/spec/volumes/-', value: {
              'name': dyn('coco-gate'),
              'downwardAPI': dyn({'items': [{
                'path': dyn('on-failure'),
                'fieldRef': dyn({'fieldPath': "metadata.labels['coco-sfc.io/gate']"})
              }]})
            }},
            JSONPatch{op: 'add', path: '/spec/initContainers/0', value: {
              'name': dyn('coco-gate'),
              'image': dyn({{ include "coco.image" . | toJson }}),
              'imagePullPolicy': dyn({{ .Values.image.pullPolicy | toJson }}),
              'command': dyn(['sh', '-c', {{ .Files.Get "gate.sh" | replace "$" "$$" | toJson }}]),
              'volumeMounts': dyn([{'name': 'coco-gate', 'mountPath': '/coco-gate'}]),
              'resources': dyn({'requests': variables.requests, 'limits': variables.limits}),
              'securityContext': dyn({
                'runAsNonRoot': dyn(true),
                'runAsUser': dyn(65532),
                'allowPrivilegeEscalation': dyn(false),
                'readOnlyRootFilesystem': dyn(true),
                'capabilities': dyn({'drop': ['ALL']}),
                'seccompProfile': dyn({'type': 'RuntimeDefault'})
              })
            }}
          ]
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "coco.agent.labels" . | nindent 4 }}
spec:
  policyName: {{ $name }}
  paramRef: {selector: {}, parameterNotFoundAction: Allow}
{{- end }}
