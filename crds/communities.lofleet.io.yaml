# Generated from operator/src/resources.rs; do not edit.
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
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          One group of people, and the broker that stores and forwards their encrypted
          data.
        properties:
          spec:
            description: What the community wants. Every field is optional.
            properties:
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
                      pattern: ^[0-9a-fA-F]{64}$
                      type: string
                    name:
                      description: What admins call this member.
                      maxLength: 64
                      minLength: 1
                      type: string
                  required:
                  - key
                  - name
                  type: object
                maxItems: 1000
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              publicUrls:
                description: |-
                  Addresses by which members reach the broker from outside the cluster, such as
                  wss://makers.example.org. The Service's DNS names and loopback always work. A change
                  restarts the broker.
                items:
                  maxLength: 255
                  pattern: ^(ws|http)s?://[^\s,$/][^\s,$]*$
                  type: string
                maxItems: 8
                type: array
              storage:
                default:
                  volume:
                    size: 10Gi
                description: Where the broker keeps its data.
                properties:
                  s3:
                    description: A bucket for the data. It must exist.
                    nullable: true
                    properties:
                      bucket:
                        description: The bucket's name.
                        maxLength: 63
                        minLength: 3
                        pattern: ^[A-Za-z0-9._-]+$
                        type: string
                      credentialsFrom:
                        description: |-
                          A Secret with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. If left out, the AWS
                          default credential chain is used.
                        nullable: true
                        properties:
                          name:
                            description: The name of a Secret in the Community's namespace.
                            maxLength: 253
                            minLength: 1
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
                    description: |-
                      The volume that holds the database and, unless s3 is set, the data. It outlives the
                      Community.
                    properties:
                      size:
                        default: 10Gi
                        description: >-
                          The size to ask for, such as 50Gi. It can be raised if the storage class allows
                          expansion.
                        pattern: ^[1-9][0-9]{0,5}(\.[0-9]{1,3})?[MGT]i?$
                        type: string
                      storageClassName:
                        description: The storage class; the cluster's default if left out.
                        maxLength: 253
                        minLength: 1
                        nullable: true
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: storageClassName cannot be changed, because a volume stays in its class
                      rule: >-
                        has(self.storageClassName) == has(oldSelf.storageClassName) &&
                        (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)
                type: object
                x-kubernetes-validations:
                - message: >-
                    the bucket cannot be added, removed or changed, because the stored data would
                    be left behind
                  rule: >-
                    has(self.s3) == has(oldSelf.s3) && (!has(self.s3) || self.s3.bucket ==
                    oldSelf.s3.bucket)
            type: object
          status:
            description: What the operator last saw.
            nullable: true
            properties:
              address:
                description: What members pass to `lofleet login`.
                nullable: true
                type: string
              brokerKey:
                description: The broker's public key, which clients pin.
                nullable: true
                type: string
              conditions:
                description: Ready is true once the broker serves this spec and has its members.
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
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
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
    served: true
    storage: true
    subresources:
      status: {}
