# Generated from operator/src/resources; do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: communities.lofleet.io
spec:
  group: lofleet.io
  names:
    categories:
    - lofleet
    kind: Community
    plural: communities
    singular: community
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
    - jsonPath: .status.readyReplicas
      name: Brokers
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.lastBackupTime
      name: Backup
      priority: 1
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          One group of people, and the brokers that store and forward their encrypted
          data.
        properties:
          spec:
            description: What the community wants. Every field is optional.
            properties:
              backup:
                description: Regular backups to a bucket. Only the recovery kit opens them.
                nullable: true
                properties:
                  keep:
                    default: 14
                    description: How many to keep.
                    format: int32
                    minimum: 1.0
                    type: integer
                  s3:
                    description: Where they go.
                    properties:
                      bucket:
                        description: The bucket's name. It must exist.
                        maxLength: 63
                        minLength: 3
                        pattern: ^[A-Za-z0-9._-]+$
                        type: string
                      credentialsFrom:
                        description: |-
                          A Secret with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. If left out, the
                          brokers' AWS default credential chain is used.
                        nullable: true
                        properties:
                          name:
                            description: The name of a Secret in this namespace.
                            maxLength: 253
                            minLength: 1
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - name
                        type: object
                      endpoint:
                        description: The URL of a store other than Amazon S3, such as http://minio:9000.
                        maxLength: 255
                        nullable: true
                        pattern: ^https?://[^\s$]+$
                        type: string
                      prefix:
                        description: A folder in the bucket. Each community needs a bucket or a folder of its own.
                        maxLength: 255
                        nullable: true
                        pattern: ^[A-Za-z0-9._/-]*$
                        type: string
                      region:
                        description: The bucket's region.
                        maxLength: 63
                        nullable: true
                        pattern: ^[A-Za-z0-9_-]+$
                        type: string
                    required:
                    - bucket
                    type: object
                  schedule:
                    default: 17 3 * * *
                    description: When, as for a CronJob.
                    maxLength: 128
                    minLength: 1
                    type: string
                  suspend:
                    default: false
                    description: While true, no backup starts by itself.
                    type: boolean
                  timeZone:
                    description: The schedule's time zone, such as Europe/Berlin. The default is the cluster's.
                    maxLength: 128
                    minLength: 1
                    nullable: true
                    type: string
                required:
                - s3
                type: object
              database:
                description: |-
                  An empty PostgreSQL database for the metadata; the default is SQLite on the volume. Adding
                  it later stops the broker and moves the data there.
                nullable: true
                properties:
                  urlFrom:
                    description: |-
                      A Secret with postgres://USER:PASSWORD@HOST/NAME under the key "uri", as CloudNativePG
                      makes it.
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
                required:
                - urlFrom
                type: object
              deletionPolicy:
                default: Retain
                description: |-
                  With Delete, deleting the Community also deletes its volume and the secret that the
                  operator made. A database and a bucket are never emptied.
                enum:
                - Retain
                - Delete
                type: string
              distribution:
                description: |-
                  Public data that the brokers serve on the client port: Blossom blobs, releases, images and
                  films. A change restarts the brokers.
                nullable: true
                properties:
                  blossomUploaders:
                    description: >-
                      Nostr keys that may store blobs by Blossom, as `lofleet blob key` prints them
                      or as npub.
                    items:
                      maxLength: 128
                      pattern: ^[^\s,]+$
                      type: string
                    maxItems: 256
                    type: array
                  fetchAllow:
                    description: |-
                      Where seeds, and the URLs that uploaders give, may be: networks such as 10.0.0.0/8, or
                      "public". The default is nowhere.
                    items:
                      type: string
                    maxItems: 32
                    type: array
                  nostrRelays:
                    description: |-
                      Nostr relays on which to find seeds, releases and films. With one, the brokers also seed, on
                      UDP port 3016 of the Service for peers, unless peers.enabled is false.
                    items:
                      maxLength: 255
                      pattern: ^[^\s,]+$
                      type: string
                    maxItems: 32
                    type: array
                  quota:
                    description: The most that all public data may take. The default is 2Gi.
                    maxLength: 128
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: write a size such as 500Mi, 10Gi or 10GB
                      rule: self.matches('^[0-9]{1,19}([.][0-9]{1,3})? ?([kKMGT]i?)?B?$')
                  registries:
                    description: Registries whose public images the brokers mirror. The first is the default.
                    items:
                      properties:
                        name:
                          description: What image references call it, such as registry.example.org.
                          maxLength: 128
                          pattern: ^[a-z0-9][-._a-z0-9]*$
                          type: string
                        url:
                          description: The default is https://NAME.
                          maxLength: 255
                          nullable: true
                          pattern: ^[^\s,]+$
                          type: string
                      required:
                      - name
                      type: object
                    maxItems: 32
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                  releases:
                    description: Channels whose newest release the brokers keep, seed and serve.
                    items:
                      properties:
                        channel:
                          description: ROOT/PRODUCT/CHANNEL, as `lofleet release sign` prints it.
                          maxLength: 255
                          type: string
                        url:
                          description: Where its manifest is, if it does not come by a relay or from its publisher.
                          maxLength: 255
                          nullable: true
                          pattern: ^[^\s,]+$
                          type: string
                      required:
                      - channel
                      type: object
                    maxItems: 32
                    type: array
                  retention:
                    description: >-
                      How long a fetched blob is kept after its last use, such as 12h or 30d. The
                      default is 7d.
                    maxLength: 128
                    nullable: true
                    type: string
                  seedAddresses:
                    description: >-
                      What downloaders dial, as HOST or HOST:PORT. The default is the hosts that
                      peers dial.
                    items:
                      maxLength: 255
                      pattern: ^[^\s,]+$
                      type: string
                    maxItems: 4
                    type: array
                  trustedBrokers:
                    description: |-
                      Brokers whose word on an image's tag counts while its registry is down, by their
                      status.nostrKey.
                    items:
                      maxLength: 128
                      pattern: ^[^\s,]+$
                      type: string
                    maxItems: 32
                    type: array
                  videoPublishers:
                    description: Nostr keys whose films the brokers serve.
                    items:
                      maxLength: 128
                      pattern: ^[^\s,]+$
                      type: string
                    maxItems: 256
                    type: array
                type: object
              httpRoute:
                description: A Gateway API HTTPRoute for clients.
                nullable: true
                properties:
                  host:
                    description: The name that members dial.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: write the bare host name in lower case, such as makers.example.org
                      rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                  parentRefs:
                    description: The Gateway API gateways to attach to.
                    items:
                      properties:
                        name:
                          description: The gateway's name.
                          type: string
                        namespace:
                          description: Its namespace, if not this one.
                          nullable: true
                          type: string
                        sectionName:
                          description: One of its listeners.
                          nullable: true
                          type: string
                      required:
                      - name
                      type: object
                    maxItems: 32
                    minItems: 1
                    type: array
                  tls:
                    default: true
                    description: Whether they serve the host over TLS, which makes the address wss://.
                    type: boolean
                required:
                - host
                - parentRefs
                type: object
              image:
                description: >-
                  The brokers' image. The default is the operator's, so that brokers upgrade with
                  the chart.
                maxLength: 255
                minLength: 1
                nullable: true
                pattern: ^\S+$
                type: string
              ingress:
                description: An Ingress for clients.
                nullable: true
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: The Ingress's annotations.
                    type: object
                  certificateFrom:
                    description: >-
                      A Secret with the host's certificate. With it the address is wss://, and
                      without it ws://.
                    nullable: true
                    properties:
                      name:
                        description: The name of a Secret in this namespace.
                        maxLength: 253
                        minLength: 1
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                  className:
                    description: The ingress class; the cluster's default if left out.
                    nullable: true
                    type: string
                  host:
                    description: The name that members dial.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: write the bare host name in lower case, such as makers.example.org
                      rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                required:
                - host
                type: object
              members:
                description: |-
                  People who may log in. Changes apply with no restart, and whoever is taken off this list
                  is cut off at once. Members who joined by invitation are left alone.
                items:
                  description: One key that may log in.
                  properties:
                    admin:
                      default: false
                      description: >-
                        Whether the member may administer the community. Admins cannot read others'
                        content.
                      type: boolean
                    key:
                      description: "The member's public key, as `lofleet id` prints it: 64 hex digits."
                      maxLength: 128
                      type: string
                      x-kubernetes-validations:
                      - message: a key has 64 hex digits; copy it whole, with no spaces
                        rule: self.matches('^[0-9a-fA-F]{64}$')
                    name:
                      description: What admins call this member.
                      maxLength: 64
                      minLength: 1
                      type: string
                    quota:
                      description: The most that the member may store, such as 10Gi.
                      maxLength: 128
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: write a size such as 500Mi, 10Gi or 10GB
                        rule: self.matches('^[0-9]{1,19}([.][0-9]{1,3})? ?([kKMGT]i?)?B?$')
                  required:
                  - key
                  - name
                  type: object
                maxItems: 1000
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              networkPolicy:
                description: Limits who can reach the brokers. With {}, only the admin port is closed.
                nullable: true
                properties:
                  clientsFrom:
                    description: Who may reach the client port. The default is anyone.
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
                      Who may reach the admin port beside the operator and the backup job, such as
                      Prometheus.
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
                  peersFrom:
                    description: >-
                      Who may reach the peer ports beside this namespace's Gateways. The default is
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
              paused:
                default: false
                description: >-
                  While true the operator changes no broker and no member, and the brokers go on
                  serving.
                type: boolean
              peers:
                default:
                  enabled: true
                  service:
                    type: ClusterIP
                description: The port on which other communities' brokers link to these.
                properties:
                  addresses:
                    description: |-
                      What brokers outside the cluster dial, as HOST or HOST:PORT. The default is the Service's
                      address.
                    items:
                      maxLength: 255
                      pattern: ^[^\s,$]+$
                      type: string
                    maxItems: 4
                    type: array
                  allow:
                    description: |-
                      Where the brokers may dial peers that no Overlay names, such as those in members' links:
                      networks such as 10.0.0.0/8, or "public". The default is nowhere.
                    items:
                      type: string
                    maxItems: 32
                    type: array
                  enabled:
                    default: true
                    description: >-
                      With false, nobody can dial these brokers. They still dial the peers that
                      Overlays name.
                    type: boolean
                  service:
                    default:
                      type: ClusterIP
                    description: "The Service for peers: port 3014 on TCP and UDP, and 3015 on UDP for the swarm."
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
              pod:
                default: {}
                description: Additions to the pods of brokers and jobs.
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
              publicUrls:
                description: |-
                  Addresses by which members reach the brokers from outside the cluster, such as
                  wss://makers.example.org. Those of the ingress, the route and the Service always work. A
                  change restarts the brokers.
                items:
                  maxLength: 255
                  pattern: ^(ws|http)s?://[^\s,$/][^\s,$]*$
                  type: string
                maxItems: 8
                type: array
              replicas:
                default: 1
                description: >-
                  How many brokers run. More than 1 needs database and storage.s3. With 0 the
                  data stays.
                format: int32
                maximum: 64.0
                minimum: 0.0
                type: integer
              resources:
                description: >-
                  For each broker. The default requests 50m of CPU and 64Mi of memory, with no
                  limit.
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
              restore:
                description: Fills a new Community from a backup. It does nothing once there is data.
                nullable: true
                properties:
                  backup:
                    description: One backup's name, as in their folder "manifests". The default is the newest.
                    maxLength: 128
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  s3:
                    description: Where the backups are.
                    properties:
                      bucket:
                        description: The bucket's name. It must exist.
                        maxLength: 63
                        minLength: 3
                        pattern: ^[A-Za-z0-9._-]+$
                        type: string
                      credentialsFrom:
                        description: |-
                          A Secret with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. If left out, the
                          brokers' AWS default credential chain is used.
                        nullable: true
                        properties:
                          name:
                            description: The name of a Secret in this namespace.
                            maxLength: 253
                            minLength: 1
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - name
                        type: object
                      endpoint:
                        description: The URL of a store other than Amazon S3, such as http://minio:9000.
                        maxLength: 255
                        nullable: true
                        pattern: ^https?://[^\s$]+$
                        type: string
                      prefix:
                        description: A folder in the bucket. Each community needs a bucket or a folder of its own.
                        maxLength: 255
                        nullable: true
                        pattern: ^[A-Za-z0-9._/-]*$
                        type: string
                      region:
                        description: The bucket's region.
                        maxLength: 63
                        nullable: true
                        pattern: ^[A-Za-z0-9_-]+$
                        type: string
                    required:
                    - bucket
                    type: object
                required:
                - s3
                type: object
              secretFrom:
                description: |-
                  A Secret with the community's secret or its recovery kit, under the key "secret". By
                  default the operator makes one.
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
              service:
                default:
                  type: ClusterIP
                description: The Service for clients.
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
              storage:
                default:
                  volume:
                    size: 10Gi
                description: Where the brokers keep the data.
                properties:
                  s3:
                    description: An empty bucket for the data.
                    nullable: true
                    properties:
                      bucket:
                        description: The bucket's name. It must exist.
                        maxLength: 63
                        minLength: 3
                        pattern: ^[A-Za-z0-9._-]+$
                        type: string
                      credentialsFrom:
                        description: |-
                          A Secret with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. If left out, the
                          brokers' AWS default credential chain is used.
                        nullable: true
                        properties:
                          name:
                            description: The name of a Secret in this namespace.
                            maxLength: 253
                            minLength: 1
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - name
                        type: object
                      endpoint:
                        description: The URL of a store other than Amazon S3, such as http://minio:9000.
                        maxLength: 255
                        nullable: true
                        pattern: ^https?://[^\s$]+$
                        type: string
                      region:
                        description: The bucket's region.
                        maxLength: 63
                        nullable: true
                        pattern: ^[A-Za-z0-9_-]+$
                        type: string
                    required:
                    - bucket
                    type: object
                  volume:
                    default:
                      size: 10Gi
                    description: >-
                      The volume for whatever is not in PostgreSQL or a bucket. With both, there is
                      none.
                    properties:
                      size:
                        default: 10Gi
                        description: >-
                          The size to ask for, such as 50Gi. It can be raised if the storage class allows
                          expansion.
                        maxLength: 128
                        type: string
                        x-kubernetes-validations:
                        - message: write a size such as 500Mi, 10Gi or 10G
                          rule: self.matches('^[1-9][0-9]{0,5}([.][0-9]{1,3})?[MGT]i?$')
                      storageClassName:
                        description: The storage class; the cluster's default if left out.
                        maxLength: 253
                        minLength: 1
                        nullable: true
                        type: string
                    type: object
                type: object
              tls:
                description: Has the brokers themselves serve clients over TLS.
                nullable: true
                properties:
                  certificateFrom:
                    description: A Secret with tls.crt and tls.key. A renewed one is taken up with no restart.
                    properties:
                      name:
                        description: The name of a Secret in this namespace.
                        maxLength: 253
                        minLength: 1
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                required:
                - certificateFrom
                type: object
            type: object
            x-kubernetes-validations:
            - message: >-
                more than one replica needs spec.database and spec.storage.s3; add both, or set
                replicas to 1
              rule: self.replicas <= 1 || (has(self.database) && has(self.storage.s3))
            - message: >-
                a backup opens only with its recovery kit; put that in a Secret, and name it in
                spec.secretFrom
              rule: "!has(self.restore) || has(self.secretFrom)"
            - message: a backup in the data's own bucket would be lost with it; choose another bucket
              rule: "!has(self.backup) || !has(self.storage.s3) || self.backup.s3.bucket != self.storage.s3.bucket || has(self.backup.s3.endpoint) != has(self.storage.s3.endpoint) || (has(self.backup.s3.endpoint) && self.backup.s3.endpoint != self.storage.s3.endpoint)"
          status:
            description: What the operator last saw.
            nullable: true
            properties:
              address:
                description: What members pass to `lofleet login`.
                nullable: true
                type: string
              brokerKey:
                description: The brokers' public key, which clients and peers pin.
                nullable: true
                type: string
              conditions:
                description: >-
                  Ready is true once every broker serves this spec. BackedUp tells of the latest
                  backup.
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
              inviteCommand:
                description: A command that prints a single-use invitation for the first admin.
                nullable: true
                type: string
              lastBackupTime:
                description: When a backup last succeeded.
                nullable: true
                type: string
              nostrKey:
                description: The key of the brokers' Nostr events, while they serve public data.
                nullable: true
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              peerAddress:
                description: Where other communities' brokers dial these.
                nullable: true
                type: string
              readyReplicas:
                description: How many of them serve.
                format: int32
                nullable: true
                type: integer
              replicas:
                description: How many brokers there are.
                format: int32
                nullable: true
                type: integer
              selector:
                description: The labels of their pods, for autoscalers.
                nullable: true
                type: string
              storage:
                description: Where the data is, once a broker has served.
                nullable: true
                properties:
                  bucket:
                    description: The bucket that has the data, if that is not on the volume.
                    maxLength: 63
                    nullable: true
                    type: string
                  database:
                    description: Whether the metadata is in PostgreSQL, and not on the volume.
                    type: boolean
                required:
                - database
                type: object
            type: object
        required:
        - spec
        title: Community
        type: object
        x-kubernetes-validations:
        - message: >-
            use a name of at most 52 lower-case letters, digits and hyphens that starts
            with a letter
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,50}[a-z0-9])?$')
        - message: >-
            spec.database cannot be removed, because the data is there; to leave
            PostgreSQL, restore a backup into a new Community
          rule: >-
            has(self.spec.database) || !has(oldSelf.spec.database) ||
            !oldSelf.?status.?storage.?database.orValue(false)
        - message: >-
            the bucket cannot be added, removed or changed, because the data would be left
            behind; add it together with spec.database to move there, or restore a backup
            into a new Community
          rule: "!has(oldSelf.status) || !has(oldSelf.status.storage) || (has(self.spec.storage.s3) ? (has(oldSelf.spec.storage.s3) && self.spec.storage.s3.bucket == oldSelf.spec.storage.s3.bucket) || (has(oldSelf.status.storage.bucket) ? self.spec.storage.s3.bucket == oldSelf.status.storage.bucket : has(self.spec.database) && !oldSelf.status.storage.database) : !has(oldSelf.spec.storage.s3) || !has(oldSelf.status.storage.bucket))"
        - message: >-
            storageClassName cannot be changed, because a volume stays in its class;
            restore a backup into a new Community
          rule: "!has(oldSelf.status) || !has(oldSelf.status.storage) || !has(self.spec.storage.volume.storageClassName) || (has(oldSelf.spec.storage.volume.storageClassName) && self.spec.storage.volume.storageClassName == oldSelf.spec.storage.volume.storageClassName)"
        - message: spec.restore fills only a Community that has no data; put it in a new one
          rule: "!has(self.spec.restore) || has(oldSelf.spec.restore) || !oldSelf.?status.?storage.hasValue()"
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
