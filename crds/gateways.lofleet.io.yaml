# Generated from operator/src/resources; do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: gateways.lofleet.io
spec:
  group: lofleet.io
  names:
    categories:
    - lofleet
    kind: Gateway
    plural: gateways
    shortNames:
    - lgw
    singular: gateway
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.address
      name: Address
      type: string
    - jsonPath: .status.radio.state
      name: Radio
      type: string
    - jsonPath: .status.radio.rssiDbm
      name: RSSI
      type: integer
    - jsonPath: .status.radio.airtimeLeftSeconds
      name: Airtime
      type: integer
    - jsonPath: .status.linked
      name: Linked
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.backboneConnected
      name: Backbone
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A Reticulum transport node, with or without a LoRa radio, that carries Overlays
          over the mesh.
        properties:
          spec:
            description: How it joins the mesh, and whom it trusts. Every field is optional.
            properties:
              announceInterval:
                description: |-
                  How often it tells the mesh that it is there, from 10s to 24h. The default is 61m, since
                  relays pass on one announce an hour.
                maxLength: 128
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: write a time from 10s to 24h, such as 30m
                  rule: >-
                    self.matches('^([0-9]{1,5}[hms]){1,3}$') && duration(self) >= duration('10s')
                    && duration(self) <= duration('24h')
              archive:
                description: Makes it an instance of a public archive on IPFS and ATProto.
                nullable: true
                properties:
                  admin:
                    description: >-
                      The DID of the account that has the allowlist. All instances of one archive
                      name the same.
                    maxLength: 255
                    type: string
                    x-kubernetes-validations:
                    - message: "write a DID, not a handle: did:plc: and 24 characters, or did:web:HOST"
                      rule: self.matches('^did:(plc:[a-z2-7]{24}|web:[-.A-Za-z0-9%]+)$')
                  allow:
                    description: "Where a PDS may be: networks such as 10.0.0.0/8, or \"public\", which is the default."
                    items:
                      maxLength: 128
                      type: string
                    maxItems: 64
                    type: array
                  allowlistTtl:
                    description: How long a reading of the allowlist counts. The default is 5m.
                    maxLength: 128
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: write a time such as 90s, 12h or 30d
                      rule: self.matches('^([0-9]{1,6} ?[a-z]{1,7} ?){1,4}$')
                  catchUpInterval:
                    description: How often every publisher's repository is read. The default is 6h.
                    maxLength: 128
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: write a time such as 90s, 12h or 30d
                      rule: self.matches('^([0-9]{1,6} ?[a-z]{1,7} ?){1,4}$')
                  intermittent:
                    default: false
                    description: Says that it often misses signals, which makes the default catchUpInterval 30m.
                    type: boolean
                  kubo:
                    description: The URL of Kubo's RPC, such as http://kubo:5001.
                    maxLength: 255
                    minLength: 1
                    type: string
                  maxFileSize:
                    description: The largest file that is taken or pinned. The default is 1Gi.
                    maxLength: 128
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: write a size such as 500Mi, 10Gi or 10GB
                      rule: self.matches('^[0-9]{1,19}([.][0-9]{1,3})? ?([kKMGT]i?)?B?$')
                  mirrorAccount:
                    description: >-
                      The DID of the account that gets a record for each item that this instance
                      holds.
                    maxLength: 255
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: "write a DID, not a handle: did:plc: and 24 characters, or did:web:HOST"
                      rule: self.matches('^did:(plc:[a-z2-7]{24}|web:[-.A-Za-z0-9%]+)$')
                  pinTimeout:
                    description: How long a fetch may make no progress before it is put off. The default is 2m.
                    maxLength: 128
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: write a time such as 90s, 12h or 30d
                      rule: self.matches('^([0-9]{1,6} ?[a-z]{1,7} ?){1,4}$')
                  plcDirectory:
                    description: Where a did:plc is looked up. The default is https://plc.directory.
                    maxLength: 255
                    minLength: 1
                    nullable: true
                    type: string
                  publicUrl:
                    description: |-
                      Where browsers reach the page: https://NAME. Without it, sign in through `kubectl
                      port-forward service/NAME-archive 3017`.
                    maxLength: 255
                    minLength: 1
                    nullable: true
                    type: string
                  quota:
                    description: The most that is pinned. The default is 10Gi.
                    maxLength: 128
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: write a size such as 500Mi, 10Gi or 10GB
                      rule: self.matches('^[0-9]{1,19}([.][0-9]{1,3})? ?([kKMGT]i?)?B?$')
                  retention:
                    description: >-
                      How long items from other instances stay pinned, such as 365d. The default is
                      for good.
                    maxLength: 128
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: write a time such as 90s, 12h or 30d
                      rule: self.matches('^([0-9]{1,6} ?[a-z]{1,7} ?){1,4}$')
                  service:
                    default:
                      type: ClusterIP
                    description: The Service NAME-archive, which has the page on port 3017, as plain HTTP.
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: The Service's annotations.
                        type: object
                      type:
                        default: ClusterIP
                        description: The Service's type. A load balancer's address becomes one of the brokers' own.
                        enum:
                        - ClusterIP
                        - NodePort
                        - LoadBalancer
                        type: string
                    type: object
                  trustedPdsDomains:
                    description: >-
                      Only accounts whose PDS is at or below one of these may sign in. The default is
                      any.
                    items:
                      maxLength: 255
                      type: string
                    maxItems: 64
                    type: array
                required:
                - admin
                - kubo
                type: object
              backbone:
                default: {}
                description: Links to other Reticulum nodes over TCP.
                properties:
                  ifac:
                    description: Hears only nodes with the same access code.
                    nullable: true
                    properties:
                      networkName:
                        description: Reticulum's network_name.
                        maxLength: 128
                        minLength: 1
                        nullable: true
                        type: string
                      passphraseFrom:
                        description: >-
                          A Secret with Reticulum's passphrase, under the key "passphrase". A change
                          restarts the pod.
                        nullable: true
                        properties:
                          key:
                            description: Which of its entries to use, if not the usual one.
                            maxLength: 253
                            minLength: 1
                            nullable: true
                            type: string
                          name:
                            description: The name of a Secret in this namespace.
                            maxLength: 253
                            minLength: 1
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - name
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - message: give networkName, passphraseFrom or both
                      rule: has(self.networkName) || has(self.passphraseFrom)
                  listener:
                    description: Lets other nodes connect, through the Service NAME-backbone. {} is enough.
                    nullable: true
                    properties:
                      ipv6:
                        default: false
                        description: Listens on IPv6 too, and asks for a dual-stack Service.
                        type: boolean
                      port:
                        default: 4242
                        description: The Service's port.
                        format: int32
                        maximum: 65535.0
                        minimum: 1.0
                        type: integer
                      service:
                        default:
                          type: ClusterIP
                        description: The Service.
                        properties:
                          annotations:
                            additionalProperties:
                              type: string
                            description: The Service's annotations.
                            type: object
                          type:
                            default: ClusterIP
                            description: The Service's type. A load balancer's address becomes one of the brokers' own.
                            enum:
                            - ClusterIP
                            - NodePort
                            - LoadBalancer
                            type: string
                        type: object
                    type: object
                  nearest:
                    description: Connects only to this many of the peers, those that answer soonest.
                    format: int32
                    maximum: 16.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  peers:
                    description: Nodes to connect to, as HOST:PORT or "[200:1234::1]:4242".
                    items:
                      maxLength: 255
                      pattern: ^\S+:[0-9]{1,5}$
                      type: string
                    maxItems: 16
                    type: array
                type: object
              identityFrom:
                description: |-
                  A Secret with what `lofleet gateway export-identity` prints, under the key "identity". By
                  default the operator makes one, which outlives the Gateway.
                nullable: true
                properties:
                  key:
                    description: Which of its entries to use, if not the usual one.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  name:
                    description: The name of a Secret in this namespace.
                    maxLength: 253
                    minLength: 1
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                required:
                - name
                type: object
              image:
                description: The gateway's image. The default is the one that the chart names.
                maxLength: 255
                minLength: 1
                nullable: true
                pattern: ^\S+$
                type: string
              networkPolicy:
                default: {}
                description: >-
                  Narrows who can reach the pod. Its tunnels are always closed to all but their
                  brokers.
                properties:
                  archiveFrom:
                    description: Who may reach the archive's page. The default is anyone.
                    items:
                      description: >-
                        NetworkPolicyPeer describes a peer to allow traffic to/from. Only certain
                        combinations of fields are allowed
                      properties:
                        ipBlock:
                          description: >-
                            ipBlock defines policy on a particular IPBlock. If this field is set then
                            neither of the other fields can be.
                          properties:
                            cidr:
                              description: >-
                                cidr is a string representing the IPBlock Valid examples are "192.168.1.0/24"
                                or "2001:db8::/64"
                              type: string
                            except:
                              description: >-
                                except is a slice of CIDRs that should not be included within an IPBlock Valid
                                examples are "192.168.1.0/24" or "2001:db8::/64" Except values will be rejected
                                if they are outside the cidr range
                              items:
                                type: string
                              type: array
                          required:
                          - cidr
                          type: object
                        namespaceSelector:
                          description: |-
                            namespaceSelector selects namespaces using cluster-scoped labels. This field follows standard label selector semantics; if present but empty, it selects all namespaces.

                            If podSelector is also set, then the NetworkPolicyPeer as a whole selects the pods matching podSelector in the namespaces selected by namespaceSelector. Otherwise it selects all pods in the namespaces selected by namespaceSelector.
                          properties:
                            matchExpressions:
                              description: >-
                                matchExpressions is a list of label selector requirements. The requirements are
                                ANDed.
                              items:
                                description: >-
                                  A label selector requirement is a selector that contains values, a key, and an
                                  operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: >-
                                      operator represents a key's relationship to a set of values. Valid operators
                                      are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: >-
                                      values is an array of string values. If the operator is In or NotIn, the values
                                      array must be non-empty. If the operator is Exists or DoesNotExist, the values
                                      array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: >-
                                matchLabels is a map of {key,value} pairs. A single {key,value} in the
                                matchLabels map is equivalent to an element of matchExpressions, whose key field is
                                "key", the operator is "In", and the values array contains only "value". The
                                requirements are ANDed.
                              type: object
                          type: object
                        podSelector:
                          description: |-
                            podSelector is a label selector which selects pods. This field follows standard label selector semantics; if present but empty, it selects all pods.

                            If namespaceSelector is also set, then the NetworkPolicyPeer as a whole selects the pods matching podSelector in the Namespaces selected by NamespaceSelector. Otherwise it selects the pods matching podSelector in the policy's own namespace.
                          properties:
                            matchExpressions:
                              description: >-
                                matchExpressions is a list of label selector requirements. The requirements are
                                ANDed.
                              items:
                                description: >-
                                  A label selector requirement is a selector that contains values, a key, and an
                                  operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: >-
                                      operator represents a key's relationship to a set of values. Valid operators
                                      are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: >-
                                      values is an array of string values. If the operator is In or NotIn, the values
                                      array must be non-empty. If the operator is Exists or DoesNotExist, the values
                                      array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: >-
                                matchLabels is a map of {key,value} pairs. A single {key,value} in the
                                matchLabels map is equivalent to an element of matchExpressions, whose key field is
                                "key", the operator is "In", and the values array contains only "value". The
                                requirements are ANDed.
                              type: object
                          type: object
                      type: object
                    type: array
                  backboneFrom:
                    description: Who may reach the backbone listener. The default is anyone.
                    items:
                      description: >-
                        NetworkPolicyPeer describes a peer to allow traffic to/from. Only certain
                        combinations of fields are allowed
                      properties:
                        ipBlock:
                          description: >-
                            ipBlock defines policy on a particular IPBlock. If this field is set then
                            neither of the other fields can be.
                          properties:
                            cidr:
                              description: >-
                                cidr is a string representing the IPBlock Valid examples are "192.168.1.0/24"
                                or "2001:db8::/64"
                              type: string
                            except:
                              description: >-
                                except is a slice of CIDRs that should not be included within an IPBlock Valid
                                examples are "192.168.1.0/24" or "2001:db8::/64" Except values will be rejected
                                if they are outside the cidr range
                              items:
                                type: string
                              type: array
                          required:
                          - cidr
                          type: object
                        namespaceSelector:
                          description: |-
                            namespaceSelector selects namespaces using cluster-scoped labels. This field follows standard label selector semantics; if present but empty, it selects all namespaces.

                            If podSelector is also set, then the NetworkPolicyPeer as a whole selects the pods matching podSelector in the namespaces selected by namespaceSelector. Otherwise it selects all pods in the namespaces selected by namespaceSelector.
                          properties:
                            matchExpressions:
                              description: >-
                                matchExpressions is a list of label selector requirements. The requirements are
                                ANDed.
                              items:
                                description: >-
                                  A label selector requirement is a selector that contains values, a key, and an
                                  operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: >-
                                      operator represents a key's relationship to a set of values. Valid operators
                                      are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: >-
                                      values is an array of string values. If the operator is In or NotIn, the values
                                      array must be non-empty. If the operator is Exists or DoesNotExist, the values
                                      array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: >-
                                matchLabels is a map of {key,value} pairs. A single {key,value} in the
                                matchLabels map is equivalent to an element of matchExpressions, whose key field is
                                "key", the operator is "In", and the values array contains only "value". The
                                requirements are ANDed.
                              type: object
                          type: object
                        podSelector:
                          description: |-
                            podSelector is a label selector which selects pods. This field follows standard label selector semantics; if present but empty, it selects all pods.

                            If namespaceSelector is also set, then the NetworkPolicyPeer as a whole selects the pods matching podSelector in the Namespaces selected by NamespaceSelector. Otherwise it selects the pods matching podSelector in the policy's own namespace.
                          properties:
                            matchExpressions:
                              description: >-
                                matchExpressions is a list of label selector requirements. The requirements are
                                ANDed.
                              items:
                                description: >-
                                  A label selector requirement is a selector that contains values, a key, and an
                                  operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: >-
                                      operator represents a key's relationship to a set of values. Valid operators
                                      are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: >-
                                      values is an array of string values. If the operator is In or NotIn, the values
                                      array must be non-empty. If the operator is Exists or DoesNotExist, the values
                                      array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: >-
                                matchLabels is a map of {key,value} pairs. A single {key,value} in the
                                matchLabels map is equivalent to an element of matchExpressions, whose key field is
                                "key", the operator is "In", and the values array contains only "value". The
                                requirements are ANDed.
                              type: object
                          type: object
                      type: object
                    type: array
                  metricsFrom:
                    description: >-
                      Who may read the metrics and the status beside the operator. The default is
                      anyone.
                    items:
                      description: >-
                        NetworkPolicyPeer describes a peer to allow traffic to/from. Only certain
                        combinations of fields are allowed
                      properties:
                        ipBlock:
                          description: >-
                            ipBlock defines policy on a particular IPBlock. If this field is set then
                            neither of the other fields can be.
                          properties:
                            cidr:
                              description: >-
                                cidr is a string representing the IPBlock Valid examples are "192.168.1.0/24"
                                or "2001:db8::/64"
                              type: string
                            except:
                              description: >-
                                except is a slice of CIDRs that should not be included within an IPBlock Valid
                                examples are "192.168.1.0/24" or "2001:db8::/64" Except values will be rejected
                                if they are outside the cidr range
                              items:
                                type: string
                              type: array
                          required:
                          - cidr
                          type: object
                        namespaceSelector:
                          description: |-
                            namespaceSelector selects namespaces using cluster-scoped labels. This field follows standard label selector semantics; if present but empty, it selects all namespaces.

                            If podSelector is also set, then the NetworkPolicyPeer as a whole selects the pods matching podSelector in the namespaces selected by namespaceSelector. Otherwise it selects all pods in the namespaces selected by namespaceSelector.
                          properties:
                            matchExpressions:
                              description: >-
                                matchExpressions is a list of label selector requirements. The requirements are
                                ANDed.
                              items:
                                description: >-
                                  A label selector requirement is a selector that contains values, a key, and an
                                  operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: >-
                                      operator represents a key's relationship to a set of values. Valid operators
                                      are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: >-
                                      values is an array of string values. If the operator is In or NotIn, the values
                                      array must be non-empty. If the operator is Exists or DoesNotExist, the values
                                      array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: >-
                                matchLabels is a map of {key,value} pairs. A single {key,value} in the
                                matchLabels map is equivalent to an element of matchExpressions, whose key field is
                                "key", the operator is "In", and the values array contains only "value". The
                                requirements are ANDed.
                              type: object
                          type: object
                        podSelector:
                          description: |-
                            podSelector is a label selector which selects pods. This field follows standard label selector semantics; if present but empty, it selects all pods.

                            If namespaceSelector is also set, then the NetworkPolicyPeer as a whole selects the pods matching podSelector in the Namespaces selected by NamespaceSelector. Otherwise it selects the pods matching podSelector in the policy's own namespace.
                          properties:
                            matchExpressions:
                              description: >-
                                matchExpressions is a list of label selector requirements. The requirements are
                                ANDed.
                              items:
                                description: >-
                                  A label selector requirement is a selector that contains values, a key, and an
                                  operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: >-
                                      operator represents a key's relationship to a set of values. Valid operators
                                      are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: >-
                                      values is an array of string values. If the operator is In or NotIn, the values
                                      array must be non-empty. If the operator is Exists or DoesNotExist, the values
                                      array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: >-
                                matchLabels is a map of {key,value} pairs. A single {key,value} in the
                                matchLabels map is equivalent to an element of matchExpressions, whose key field is
                                "key", the operator is "In", and the values array contains only "value". The
                                requirements are ANDed.
                              type: object
                          type: object
                      type: object
                    type: array
                type: object
              peers:
                description: |-
                  The gateways that may open tunnels and exchange signals with this one. Each must list this
                  one too.
                items:
                  description: A gateway that this one trusts.
                  properties:
                    address:
                      description: "Its status.address, or what `lofleet gateway address` prints there: 32 hex digits."
                      maxLength: 128
                      type: string
                      x-kubernetes-validations:
                      - message: a gateway's address has 32 hex digits; copy it whole, with no spaces
                        rule: self.matches('^<?[0-9a-fA-F]{32}>?$')
                    name:
                      description: What Overlays call it, in via.peer.
                      maxLength: 63
                      minLength: 1
                      pattern: ^[A-Za-z0-9._-]+$
                      type: string
                  required:
                  - address
                  - name
                  type: object
                maxItems: 64
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              pod:
                default: {}
                description: Additions to the pod.
                properties:
                  affinity:
                    description: As in a pod's spec.
                    nullable: true
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  annotations:
                    additionalProperties:
                      type: string
                    description: More annotations.
                    type: object
                  env:
                    description: More variables, such as LOFLEET_LOG. Every flag of the program has one.
                    items:
                      properties:
                        name:
                          description: The variable's name.
                          type: string
                        value:
                          description: Its value.
                          type: string
                      required:
                      - name
                      - value
                      type: object
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                  labels:
                    additionalProperties:
                      type: string
                    description: More labels. The operator's own win.
                    type: object
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: As in a pod's spec.
                    nullable: true
                    type: object
                  priorityClassName:
                    description: As in a pod's spec.
                    nullable: true
                    type: string
                  securityContext:
                    description: As in a pod's spec, in place of the default, which runs as user 65532.
                    nullable: true
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  serviceAccountName:
                    description: For a cloud's workload identity. Its Kubernetes token is not mounted.
                    nullable: true
                    type: string
                  tolerations:
                    description: As in a pod's spec.
                    items:
                      description: >-
                        The pod this Toleration is attached to tolerates any taint that matches the
                        triple <key,value,effect> using the matching operator <operator>.
                      properties:
                        effect:
                          description: >-
                            Effect indicates the taint effect to match. Empty means match all taint
                            effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                          type: string
                        key:
                          description: >-
                            Key is the taint key that the toleration applies to. Empty means match all
                            taint keys. If the key is empty, operator must be Exists; this combination means to
                            match all values and all keys.
                          type: string
                        operator:
                          description: >-
                            Operator represents a key's relationship to the value. Valid operators are
                            Exists and Equal. Defaults to Equal. Exists is equivalent to wildcard for value, so
                            that a pod can tolerate all taints of a particular category.
                          type: string
                        tolerationSeconds:
                          description: >-
                            TolerationSeconds represents the period of time the toleration (which must be
                            of effect NoExecute, otherwise this field is ignored) tolerates the taint. By
                            default, it is not set, which means tolerate the taint forever (do not evict). Zero
                            and negative values will be treated as 0 (evict immediately) by the system.
                          format: int64
                          type: integer
                        value:
                          description: >-
                            Value is the taint value the toleration matches to. If the operator is Exists,
                            the value should be empty, otherwise just a regular string.
                          type: string
                      type: object
                    nullable: true
                    type: array
                  topologySpreadConstraints:
                    description: >-
                      As in a pod's spec. By default, brokers spread over nodes and zones where they
                      can.
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    nullable: true
                    type: array
                  volumeMounts:
                    description: Where the program sees them.
                    items:
                      description: VolumeMount describes a mounting of a Volume within a container.
                      properties:
                        mountPath:
                          description: >-
                            Path within the container at which the volume should be mounted.  Must not
                            contain ':'.
                          type: string
                        mountPropagation:
                          description: >-
                            mountPropagation determines how mounts are propagated from the host to
                            container and the other way around. When not set, MountPropagationNone is used. This
                            field is beta in 1.10. When RecursiveReadOnly is set to IfPossible or to Enabled,
                            MountPropagation must be None or unspecified (which defaults to None).
                          type: string
                        name:
                          description: This must match the Name of a Volume.
                          type: string
                        readOnly:
                          description: >-
                            Mounted read-only if true, read-write otherwise (false or unspecified).
                            Defaults to false.
                          type: boolean
                        recursiveReadOnly:
                          description: |-
                            RecursiveReadOnly specifies whether read-only mounts should be handled recursively.

                            If ReadOnly is false, this field has no meaning and must be unspecified.

                            If ReadOnly is true, and this field is set to Disabled, the mount is not made recursively read-only.  If this field is set to IfPossible, the mount is made recursively read-only, if it is supported by the container runtime.  If this field is set to Enabled, the mount is made recursively read-only if it is supported by the container runtime, otherwise the pod will not be started and an error will be generated to indicate the reason.

                            If this field is set to IfPossible or Enabled, MountPropagation must be set to None (or be unspecified, which defaults to None).

                            If this field is not specified, it is treated as an equivalent of Disabled.
                          type: string
                        subPath:
                          description: >-
                            Path within the volume from which the container's volume should be mounted.
                            Defaults to "" (volume's root).
                          type: string
                        subPathExpr:
                          description: >-
                            Expanded path within the volume from which the container's volume should be
                            mounted. Behaves similarly to SubPath but environment variable references
                            $(VAR_NAME) are expanded using the container's environment. Defaults to "" (volume's root).
                            SubPathExpr and SubPath are mutually exclusive.
                          type: string
                      required:
                      - mountPath
                      - name
                      type: object
                    type: array
                  volumes:
                    description: More volumes, such as one with a private certificate authority.
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                type: object
              radicle:
                description: >-
                  Runs a Radicle seed, and bridges it to the other Radicle nodes on the mesh. {}
                  is enough.
                nullable: true
                properties:
                  airtimeBudget:
                    description: >-
                      The longest that one transfer by radio may be expected to take, up to 24h. The
                      default is 5m.
                    maxLength: 128
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: write a time such as 90s, 12h or 30d
                      rule: self.matches('^([0-9]{1,6} ?[a-z]{1,7} ?){1,4}$')
                  alias:
                    description: >-
                      The name that the node takes when it is made. The default is the Gateway's, cut
                      to 32 bytes.
                    maxLength: 32
                    minLength: 1
                    nullable: true
                    pattern: ^\S+$
                    type: string
                  nodes:
                    description: Only these nodes are bridged. The default is any on the mesh that proves its id.
                    items:
                      maxLength: 128
                      type: string
                    maxItems: 256
                    type: array
                  seed:
                    description: |-
                      The repositories to seed, such as rad:z3gqcJUoA1n9HaHKufZs5FCSGazv5. One that is taken off the
                      list stays until `rad unseed` is run in the pod.
                    items:
                      maxLength: 128
                      type: string
                    maxItems: 256
                    type: array
                  seedFrom:
                    description: >-
                      Nodes whose public repositories are all seeded, each as z6Mk... or
                      did:key:z6Mk...
                    items:
                      maxLength: 128
                      type: string
                    maxItems: 256
                    type: array
                type: object
              radio:
                description: >-
                  An RNode, which a device plugin hands to the pod. Without it, no plugin is
                  needed.
                nullable: true
                properties:
                  bandwidthHz:
                    default: 125000
                    description: |-
                      The width of the channel. Radios hear each other only with the same frequency, bandwidth
                      and spreading factor.
                    enum:
                    - 7800
                    - 10400
                    - 15600
                    - 20800
                    - 31250
                    - 41700
                    - 62500
                    - 125000
                    - 250000
                    - 500000
                    format: int32
                    type: integer
                  codingRate:
                    default: 5
                    description: 5 to 8, for 4/5 to 4/8.
                    format: int32
                    maximum: 8.0
                    minimum: 5.0
                    type: integer
                  custom:
                    description: The band of region Custom.
                    nullable: true
                    properties:
                      dutyCyclePercent:
                        description: The share of any hour in which it may send. 100 is no limit.
                        format: double
                        type: number
                        x-kubernetes-validations:
                        - message: write a percentage above 0, and at most 100
                          rule: self > 0.0 && self <= 100.0
                      highHz:
                        description: The upper edge.
                        format: int64
                        maximum: 4294967295.0
                        minimum: 1.0
                        type: integer
                      lowHz:
                        description: The lower edge.
                        format: int64
                        maximum: 4294967295.0
                        minimum: 1.0
                        type: integer
                      maxPowerDbm:
                        description: The most power that is allowed.
                        format: int32
                        maximum: 255.0
                        minimum: 0.0
                        type: integer
                    required:
                    - dutyCyclePercent
                    - highHz
                    - lowHz
                    - maxPowerDbm
                    type: object
                  dutyCyclePercent:
                    description: Lowers the share of any hour in which it may send. It never raises the band's.
                    format: double
                    nullable: true
                    type: number
                    x-kubernetes-validations:
                    - message: write a percentage above 0, and at most 100
                      rule: self > 0.0 && self <= 100.0
                  frequencyHz:
                    description: The middle of the channel, such as 869525000.
                    format: int64
                    maximum: 4294967295.0
                    minimum: 1.0
                    type: integer
                  ifac:
                    description: Hears only radios with the same access code.
                    nullable: true
                    properties:
                      networkName:
                        description: Reticulum's network_name.
                        maxLength: 128
                        minLength: 1
                        nullable: true
                        type: string
                      passphraseFrom:
                        description: >-
                          A Secret with Reticulum's passphrase, under the key "passphrase". A change
                          restarts the pod.
                        nullable: true
                        properties:
                          key:
                            description: Which of its entries to use, if not the usual one.
                            maxLength: 253
                            minLength: 1
                            nullable: true
                            type: string
                          name:
                            description: The name of a Secret in this namespace.
                            maxLength: 253
                            minLength: 1
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - name
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - message: give networkName, passphraseFrom or both
                      rule: has(self.networkName) || has(self.passphraseFrom)
                  port:
                    default: /dev/rnode
                    description: Where that plugin puts the serial port in the container.
                    maxLength: 255
                    pattern: ^/\S+$
                    type: string
                  region:
                    description: Whose rules apply to the channel, the power and the airtime.
                    enum:
                    - EU868
                    - US915
                    - KR920
                    - JP
                    - TW
                    - AU915
                    - Custom
                    maxLength: 128
                    type: string
                  resource:
                    default: lofleet.io/rnode
                    description: The device plugin's resource to ask for.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: write a device plugin's resource, such as lofleet.io/rnode
                      rule: self.matches('^[a-z0-9][-.a-z0-9]*/[A-Za-z0-9][-_.A-Za-z0-9]*$')
                  spreadingFactor:
                    default: 8
                    description: Each step up reaches further, and takes about twice the airtime.
                    format: int32
                    maximum: 12.0
                    minimum: 7.0
                    type: integer
                  supplementalGroups:
                    default:
                    - 20
                    description: |-
                      Groups for the pod, of which one must own the port on the node. It is 20 on Debian and
                      Ubuntu, and 18 on Fedora.
                    items:
                      format: int64
                      maximum: 2147483647.0
                      minimum: 0.0
                      type: integer
                    maxItems: 16
                    type: array
                  txPowerDbm:
                    description: The board's power. Lower it by the antenna's gain.
                    format: int32
                    maximum: 255.0
                    minimum: 0.0
                    type: integer
                required:
                - frequencyHz
                - region
                - txPowerDbm
                type: object
                x-kubernetes-validations:
                - message: >-
                    region EU868 does not allow this frequencyHz, bandwidthHz and txPowerDbm; the
                    whole channel must lie within 863000000 to 865000000 Hz at up to 14 dBm, or
                    865000000 to 868600000 Hz at up to 14 dBm, or 868700000 to 869200000 Hz at up to 14
                    dBm, or 869400000 to 869650000 Hz at up to 27 dBm, or 869700000 to 870000000 Hz at
                    up to 14 dBm
                  rule: >-
                    self.region != 'EU868' || (self.frequencyHz - self.bandwidthHz / 2 >= 863000000
                    && self.frequencyHz + self.bandwidthHz / 2 <= 865000000 && self.txPowerDbm <=
                    14) || (self.frequencyHz - self.bandwidthHz / 2 >= 865000000 && self.frequencyHz +
                    self.bandwidthHz / 2 <= 868600000 && self.txPowerDbm <= 14) || (self.frequencyHz
                    - self.bandwidthHz / 2 >= 868700000 && self.frequencyHz + self.bandwidthHz / 2 <=
                    869200000 && self.txPowerDbm <= 14) || (self.frequencyHz - self.bandwidthHz / 2
                    >= 869400000 && self.frequencyHz + self.bandwidthHz / 2 <= 869650000 &&
                    self.txPowerDbm <= 27) || (self.frequencyHz - self.bandwidthHz / 2 >= 869700000 &&
                    self.frequencyHz + self.bandwidthHz / 2 <= 870000000 && self.txPowerDbm <= 14)
                - message: >-
                    region US915 does not allow this frequencyHz, bandwidthHz and txPowerDbm; the
                    whole channel must lie within 902000000 to 928000000 Hz at up to 30 dBm
                  rule: >-
                    self.region != 'US915' || (self.frequencyHz - self.bandwidthHz / 2 >= 902000000
                    && self.frequencyHz + self.bandwidthHz / 2 <= 928000000 && self.txPowerDbm <= 30)
                - message: >-
                    region KR920 does not allow this frequencyHz, bandwidthHz and txPowerDbm; the
                    whole channel must lie within 920000000 to 923000000 Hz at up to 10 dBm, or
                    922000000 to 923000000 Hz at up to 14 dBm
                  rule: >-
                    self.region != 'KR920' || (self.frequencyHz - self.bandwidthHz / 2 >= 920000000
                    && self.frequencyHz + self.bandwidthHz / 2 <= 923000000 && self.txPowerDbm <=
                    10) || (self.frequencyHz - self.bandwidthHz / 2 >= 922000000 && self.frequencyHz +
                    self.bandwidthHz / 2 <= 923000000 && self.txPowerDbm <= 14)
                - message: >-
                    region JP does not allow this frequencyHz, bandwidthHz and txPowerDbm; the
                    whole channel must lie within 920500000 to 922400000 Hz at up to 13 dBm, or 920500000
                    to 923500000 Hz at up to 13 dBm
                  rule: >-
                    self.region != 'JP' || (self.frequencyHz - self.bandwidthHz / 2 >= 920500000 &&
                    self.frequencyHz + self.bandwidthHz / 2 <= 922400000 && self.txPowerDbm <= 13)
                    || (self.frequencyHz - self.bandwidthHz / 2 >= 920500000 && self.frequencyHz +
                    self.bandwidthHz / 2 <= 923500000 && self.txPowerDbm <= 13)
                - message: >-
                    region TW does not allow this frequencyHz, bandwidthHz and txPowerDbm; the
                    whole channel must lie within 920000000 to 925000000 Hz at up to 27 dBm
                  rule: >-
                    self.region != 'TW' || (self.frequencyHz - self.bandwidthHz / 2 >= 920000000 &&
                    self.frequencyHz + self.bandwidthHz / 2 <= 925000000 && self.txPowerDbm <= 27)
                - message: >-
                    region AU915 does not allow this frequencyHz, bandwidthHz and txPowerDbm; the
                    whole channel must lie within 915000000 to 928000000 Hz at up to 30 dBm
                  rule: >-
                    self.region != 'AU915' || (self.frequencyHz - self.bandwidthHz / 2 >= 915000000
                    && self.frequencyHz + self.bandwidthHz / 2 <= 928000000 && self.txPowerDbm <= 30)
                - message: region Custom needs custom, and no other region takes it
                  rule: (self.region == 'Custom') == has(self.custom)
                - message: >-
                    the whole channel must lie within custom.lowHz to custom.highHz, at up to
                    custom.maxPowerDbm
                  rule: "!has(self.custom) || (self.frequencyHz - self.bandwidthHz / 2 >= self.custom.lowHz && self.frequencyHz + self.bandwidthHz / 2 <= self.custom.highHz && self.txPowerDbm <= self.custom.maxPowerDbm)"
              resources:
                description: >-
                  The default requests 50m of CPU and 64Mi of memory, with no limit. The radio is
                  added.
                nullable: true
                properties:
                  claims:
                    description: |-
                      Claims lists the names of resources, defined in spec.resourceClaims, that are used by this container.

                      This is an alpha field and requires enabling the DynamicResourceAllocation feature gate.

                      This field is immutable. It can only be set for containers.
                    items:
                      description: ResourceClaim references one entry in PodSpec.ResourceClaims.
                      properties:
                        name:
                          description: >-
                            Name must match the name of one entry in pod.spec.resourceClaims of the Pod
                            where this field is used. It makes that resource available inside a container.
                          type: string
                        request:
                          description: >-
                            Request is the name chosen for a request in the referenced claim. If empty,
                            everything from the claim is made available, otherwise only the result of this
                            request.
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                  limits:
                    additionalProperties:
                      description: |-
                        Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.

                        The serialization format is:

                        ``` <quantity>        ::= <signedNumber><suffix>

                        	(Note that <suffix> may be empty, from the "" case in <decimalSI>.)

                        <digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= "+" | "-" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei

                        	(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)

                        <decimalSI>       ::= m | "" | k | M | G | T | P | E

                        	(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)

                        <decimalExponent> ::= "e" <signedNumber> | "E" <signedNumber> ```

                        No matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.

                        When a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.

                        Before serializing, Quantity will be put in "canonical form". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:

                        - No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.

                        The sign will be omitted unless the number is negative.

                        Examples:

                        - 1.5 will be serialized as "1500m" - 1.5Gi will be serialized as "1536Mi"

                        Note that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.

                        Non-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)

                        This format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation.
                      x-kubernetes-int-or-string: true
                    description: "Limits describes the maximum amount of compute resources allowed. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/"
                    type: object
                  requests:
                    additionalProperties:
                      description: |-
                        Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.

                        The serialization format is:

                        ``` <quantity>        ::= <signedNumber><suffix>

                        	(Note that <suffix> may be empty, from the "" case in <decimalSI>.)

                        <digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= "+" | "-" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei

                        	(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)

                        <decimalSI>       ::= m | "" | k | M | G | T | P | E

                        	(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)

                        <decimalExponent> ::= "e" <signedNumber> | "E" <signedNumber> ```

                        No matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.

                        When a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.

                        Before serializing, Quantity will be put in "canonical form". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:

                        - No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.

                        The sign will be omitted unless the number is negative.

                        Examples:

                        - 1.5 will be serialized as "1500m" - 1.5Gi will be serialized as "1536Mi"

                        Note that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.

                        Non-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)

                        This format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation.
                      x-kubernetes-int-or-string: true
                    description: "Requests describes the minimum amount of compute resources required. If Requests is omitted for a container, it defaults to Limits if that is explicitly specified, otherwise to an implementation-defined value. Requests cannot exceed Limits. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/"
                    type: object
                type: object
              volume:
                default:
                  size: 1Gi
                description: |-
                  For the signals, the record of airtime, Reticulum's tables, the archive's database, and a
                  Radicle seed's key and repositories. It outlives the Gateway.
                properties:
                  size:
                    default: 1Gi
                    description: The size to ask for. It can be raised if the storage class allows expansion.
                    maxLength: 128
                    type: string
                    x-kubernetes-validations:
                    - message: write a size such as 500Mi, 10Gi or 10G
                      rule: self.matches('^[1-9][0-9]{0,5}([.][0-9]{1,3})?[MGT]i?$')
                  storageClassName:
                    description: >-
                      The storage class; the cluster's default if left out. A volume stays in its
                      class.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                type: object
            type: object
          status:
            description: What the operator last saw.
            nullable: true
            properties:
              address:
                description: What other gateways put in their spec.peers. It is known before the pod runs.
                nullable: true
                type: string
              archive:
                description: The archive, if the spec has one.
                nullable: true
                properties:
                  held:
                    default: 0
                    description: How many of those are pinned here.
                    format: int64
                    type: integer
                  items:
                    default: 0
                    description: How many items they have.
                    format: int64
                    type: integer
                  lastCatchUpTime:
                    description: When every publisher's repository had last been read.
                    nullable: true
                    type: string
                  outbox:
                    default: 0
                    description: Publications and withdrawals that wait for a PDS.
                    format: int64
                    type: integer
                  pinnedBytes:
                    default: 0
                    description: What counts against the quota.
                    format: int64
                    type: integer
                  publishers:
                    default: 0
                    description: How many accounts are on the allowlist.
                    format: int64
                    type: integer
                  quotaBytes:
                    default: 0
                    description: The quota.
                    format: int64
                    type: integer
                  url:
                    default: ""
                    description: Where to open the page.
                    type: string
                  waiting:
                    default: 0
                    description: How many should be, and are not yet.
                    format: int64
                    type: integer
                type: object
              backboneAddress:
                description: What other gateways put in their spec.backbone.peers, if there is a listener.
                nullable: true
                type: string
              backboneConnected:
                description: How many backbone peers are connected, and how many there are.
                nullable: true
                type: string
              backboneDown:
                description: The backbone peers that are not connected.
                items:
                  type: string
                type: array
              conditions:
                description: |-
                  Ready is true once Reticulum runs this spec, and the radio, if there is one, is online.
                  Archiving is true while the archive, if there is one, has no problem. Seeding is true while the
                  Radicle seed, if there is one, runs and nothing waits.
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              lastMeasurementTime:
                description: |-
                  When the signal strength, the airtime left or a lastHeardTime last changed here, which they do
                  at most once a minute.
                nullable: true
                type: string
              linked:
                description: >-
                  How many peers are linked, and how many there are. A link is made only when one
                  is needed.
                nullable: true
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              peers:
                description: >-
                  The peers in the spec, and then the archive's other instances and the Radicle
                  bridges.
                items:
                  properties:
                    hops:
                      description: How far away it is, if a path is known.
                      format: int32
                      nullable: true
                      type: integer
                    lastHeardTime:
                      description: When its last announce or packet came.
                      nullable: true
                      type: string
                    linked:
                      description: Whether there is a link to it.
                      type: boolean
                    name:
                      description: As in the spec.
                      type: string
                    problem:
                      description: What is wrong.
                      nullable: true
                      type: string
                    slow:
                      description: Whether that link crosses a radio.
                      type: boolean
                  required:
                  - linked
                  - name
                  - slow
                  type: object
                type: array
              radicle:
                description: The Radicle seed, if the spec has one.
                nullable: true
                properties:
                  bridges:
                    description: The other nodes that it has met on the mesh.
                    items:
                      properties:
                        node:
                          description: Its node id.
                          type: string
                        state:
                          description: Connected, Radio, Reachable with no session, or Away.
                          type: string
                      required:
                      - node
                      - state
                      type: object
                    type: array
                  node:
                    default: ""
                    description: The seed's node id.
                    type: string
                  repositories:
                    default: 0
                    description: How many public repositories it has.
                    format: int64
                    type: integer
                  waiting:
                    description: Changes of other nodes that it has not taken, each with the reason.
                    items:
                      type: string
                    type: array
                type: object
              radio:
                description: The radio, if the spec has one.
                nullable: true
                properties:
                  airtimeLeftSeconds:
                    description: How much of that is left.
                    format: int32
                    nullable: true
                    type: integer
                  airtimeLimitSeconds:
                    description: How long it may send in any hour.
                    format: int32
                    nullable: true
                    type: integer
                  firmware:
                    description: The RNode's version.
                    nullable: true
                    type: string
                  rssiDbm:
                    description: The strength of the last packet that was heard.
                    format: int32
                    nullable: true
                    type: integer
                  snrDb:
                    description: Its signal to noise ratio.
                    format: int32
                    nullable: true
                    type: integer
                  state:
                    description: |-
                      Waiting for a radio, Unknown while the gateway does not answer, or else Starting, Online,
                      Missing, Denied, NotAnRnode or Failed.
                    type: string
                required:
                - state
                type: object
            type: object
        required:
        - spec
        title: Gateway
        type: object
        x-kubernetes-validations:
        - message: >-
            use a name of at most 44 lower-case letters, digits and hyphens that starts
            with a letter
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,42}[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      status: {}
