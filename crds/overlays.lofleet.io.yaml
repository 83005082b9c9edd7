# Generated from operator/src/resources; do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: overlays.lofleet.io
spec:
  group: lofleet.io
  names:
    categories:
    - lofleet
    kind: Overlay
    plural: overlays
    singular: overlay
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.community
      name: Community
      type: string
    - jsonPath: .status.linked
      name: Linked
      type: string
    - jsonPath: .status.backlog
      name: Backlog
      type: integer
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
        description: One repository's network, as a Community hosts it. Deleting it keeps the data.
        properties:
          spec:
            description: What to host, and whom to share it with.
            properties:
              community:
                description: >-
                  The Community in this namespace that hosts it. The default is the only one
                  there is.
                maxLength: 63
                minLength: 1
                nullable: true
                type: string
              peers:
                description: >-
                  Brokers to keep a link to. Except over the mesh, it is enough for one side to
                  name the other.
                items:
                  description: A Community in this cluster, or a broker anywhere.
                  properties:
                    address:
                      description: That broker's HOST or HOST:PORT.
                      maxLength: 255
                      minLength: 1
                      nullable: true
                      type: string
                    community:
                      description: A Community that has an Overlay with the same token.
                      maxLength: 63
                      minLength: 1
                      nullable: true
                      type: string
                    key:
                      description: "A broker's key: 64 hex digits, as in a Community's status.brokerKey."
                      maxLength: 128
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: a key has 64 hex digits; copy it whole, with no spaces
                        rule: self.matches('^[0-9a-fA-F]{64}$')
                    namespace:
                      description: Its namespace, if not this one.
                      maxLength: 63
                      minLength: 1
                      nullable: true
                      type: string
                    via:
                      description: |-
                        Reaches it over the mesh. With address or community too, only while those fail. The other
                        side must name this one with a via of its own.
                      nullable: true
                      properties:
                        gateway:
                          description: A Gateway in this namespace.
                          maxLength: 63
                          minLength: 1
                          type: string
                        peer:
                          description: The name, in that Gateway's spec.peers, of the gateway beside the other broker.
                          maxLength: 63
                          minLength: 1
                          type: string
                      required:
                      - gateway
                      - peer
                      type: object
                  type: object
                  x-kubernetes-validations:
                  - message: >-
                      give either community, and maybe namespace, or both key and address, or both
                      key and via
                    rule: "has(self.community) ? !has(self.key) && !has(self.address) : has(self.key) && (has(self.address) || has(self.via)) && !has(self.__namespace__)"
                maxItems: 32
                type: array
              quota:
                description: The most that the repository may store in this Community, such as 50Gi.
                maxLength: 128
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: write a size such as 500Mi, 10Gi or 10GB
                  rule: self.matches('^[0-9]{1,19}([.][0-9]{1,3})? ?([kKMGT]i?)?B?$')
              retention:
                description: |-
                  Deletes files and large commits from this Community this long after they came, such as
                  90d, even those that are still current. The default is to keep them for ever.
                maxLength: 128
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: >-
                    write hours, days, weeks or years, such as 12h, 90d, 6w or 1y; leave it out to
                    keep the data for ever
                  rule: self.matches('^[1-9][0-9]{0,4}[hdwy]$')
              secretFrom:
                description: |-
                  A Secret with what `lofleet repo token` prints, under the key "token": the overlay's id
                  and secret, and no key that reads content.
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
            - secretFrom
            type: object
          status:
            description: What the operator last saw.
            nullable: true
            properties:
              backlog:
                description: Events that have yet to cross a link, over all peers.
                format: int64
                nullable: true
                type: integer
              community:
                description: The Community that hosts it.
                maxLength: 63
                nullable: true
                type: string
              conditions:
                description: >-
                  Ready is true once the Community hosts this spec, and Linked while every peer
                  in it is linked.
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
              fingerprint:
                description: A hash of the token. Overlays with the same one are the same repository.
                nullable: true
                type: string
              id:
                description: The overlay's id, as `lofleet admin` shows it.
                nullable: true
                type: string
              linked:
                description: How many peers are linked, and how many there are.
                nullable: true
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              peers:
                description: The peers in the spec, and then any other that is linked.
                items:
                  properties:
                    backlog:
                      description: Events that have yet to cross that link, in either direction.
                      format: int64
                      type: integer
                    key:
                      description: The broker's key.
                      nullable: true
                      type: string
                    linked:
                      description: Whether there is a link to it.
                      type: boolean
                    mesh:
                      description: Whether it is linked, or being dialled, through a Gateway.
                      type: boolean
                    name:
                      description: NAMESPACE/COMMUNITY, the address in the spec, or PEER via GATEWAY.
                      nullable: true
                      type: string
                    problem:
                      description: What is wrong.
                      nullable: true
                      type: string
                  required:
                  - backlog
                  - linked
                  type: object
                type: array
              wantedObjects:
                description: Files and other objects that have yet to be fetched.
                format: int64
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: Overlay
        type: object
        x-kubernetes-validations:
        - message: >-
            the data would stay with the old Community; make another Overlay for the new
            one, with the old one as a peer
          rule: "!has(self.spec.community) || (has(oldSelf.spec.community) ? self.spec.community == oldSelf.spec.community : !has(oldSelf.status) || !has(oldSelf.status.community) || self.spec.community == oldSelf.status.community)"
    served: true
    storage: true
    subresources:
      status: {}
