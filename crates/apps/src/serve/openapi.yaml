openapi: 3.1.0
info:
  title: Lofleet's local API
  version: "0"
  description: >-
    The files and documents of one member, from `lofleet serve`. Reads and writes use the copy on this
    device, so they work offline. A write is on disk when it is answered, and is sent in the background.
    A query parameter, or a conditional or range header, that an operation does not list is refused with 400.
servers:
  - url: http://127.0.0.1:3011
security:
  - token: []
paths:
  /v0/me:
    get:
      operationId: getMe
      summary: This member's key, and the brokers that they have logged in to
      responses:
        "200":
          description: The member
          content:
            application/json:
              schema:
                type: object
                required: [key, brokers]
                properties:
                  key: {$ref: "#/components/schemas/Id"}
                  brokers: {type: array, items: {type: string}}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos:
    get:
      operationId: listRepositories
      summary: List the repositories
      responses:
        "200":
          description: In the order of their names
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Repository"}}
        default: {$ref: "#/components/responses/Problem"}
    post:
      operationId: addRepository
      summary: Make a repository, or join one with a link
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              minProperties: 1
              properties:
                name: {type: string, description: "With a link, it defaults to the inviter's"}
                link: {type: string}
      responses:
        "201": {$ref: "#/components/responses/Repository"}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}:
    parameters: [{$ref: "#/components/parameters/repo"}]
    get:
      operationId: getStanding
      summary: What is queued, and which communities have this device's changes
      description: It asks the brokers, and waits up to 15 seconds for a silent one.
      responses:
        "200":
          description: The sync state
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Standing"}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/sync:
    parameters: [{$ref: "#/components/parameters/repo"}]
    post:
      operationId: sync
      summary: Exchange commits with the brokers now, download the files, and wait for that
      description: >-
        The answer also has `missingBlocks`, which no broker had, and `waitingFiles`, which have yet to
        cross a radio link. If both are 0, every file opens offline.
      responses:
        "200": {$ref: "#/components/responses/Repository"}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/members:
    parameters: [{$ref: "#/components/parameters/repo"}]
    get:
      operationId: listMembers
      summary: List the members
      responses:
        "200":
          description: Owners first
          content:
            application/json:
              schema:
                type: array
                items:
                  type: object
                  required: [key, role]
                  properties:
                    key: {$ref: "#/components/schemas/Id"}
                    role: {enum: [reader, writer, owner]}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/invitations:
    parameters: [{$ref: "#/components/parameters/repo"}]
    post:
      operationId: invite
      summary: Give someone a role, and make a link that only they can open
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [key]
              properties:
                key: {type: string}
                role: {enum: [reader, writer, owner], default: writer}
      responses:
        "200":
          description: The link
          content:
            application/json:
              schema: {type: object, required: [link], properties: {link: {type: string}}}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/files:
    parameters: [{$ref: "#/components/parameters/repo"}]
    get:
      operationId: listFiles
      summary: List all files and empty folders, or one folder
      parameters:
        - name: folder
          in: query
          description: Gives only what lies directly in it, folders first. Empty means the top.
          schema: {type: string}
      responses:
        "200":
          description: The listing
          content:
            application/json:
              schema:
                type: object
                required: [position, entries]
                properties:
                  position: {type: integer, description: "For `after` in the stream of changes"}
                  entries: {$ref: "#/components/schemas/Entries"}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/files/{name}:
    parameters:
      - {$ref: "#/components/parameters/repo"}
      - {name: name, in: path, required: true, description: Its slashes need no encoding, schema: {type: string}}
    get:
      operationId: getFile
      summary: Read a file, which is first downloaded if this device lacks it
      parameters:
        - {name: version, in: query, description: "A commit from the log, or its start", schema: {type: string}}
        - {$ref: "#/components/parameters/ifMatch"}
        - {$ref: "#/components/parameters/ifNoneMatch"}
        - {$ref: "#/components/parameters/range"}
        - {$ref: "#/components/parameters/ifRange"}
      responses:
        "200": {$ref: "#/components/responses/Content"}
        "206": {$ref: "#/components/responses/Content"}
        "304": {description: The caller has this version}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: putFile
      summary: Add or replace a file. It needs a Content-Length
      parameters:
        - {$ref: "#/components/parameters/ifMatch"}
        - {$ref: "#/components/parameters/ifNoneMatch"}
      requestBody:
        required: true
        content:
          application/octet-stream: {}
      responses:
        "200":
          description: The new version
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Entry"}
        default: {$ref: "#/components/responses/Problem"}
    delete:
      operationId: removeFile
      summary: Remove a file or a folder. Its versions stay in the log
      parameters:
        - {$ref: "#/components/parameters/ifMatch"}
        - {$ref: "#/components/parameters/ifNoneMatch"}
      responses:
        "200":
          description: How much was removed
          content:
            application/json:
              schema:
                type: object
                required: [files, bytes]
                properties: {files: {type: integer}, bytes: {type: integer}}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/log:
    parameters: [{$ref: "#/components/parameters/repo"}]
    get:
      operationId: getLog
      summary: List versions and removals, the latest first
      parameters:
        - {name: name, in: query, description: Of this file or folder alone, schema: {type: string}}
      responses:
        "200":
          description: The log
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Entries"}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/downloads:
    parameters: [{$ref: "#/components/parameters/repo"}]
    post:
      operationId: makeDownload
      summary: Make an address of this server that gives a file once, within a minute, with no token
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [name]
              properties: {name: {type: string}, version: {type: string}}
      responses:
        "200":
          description: The address
          content:
            application/json:
              schema: {type: object, required: [url], properties: {url: {type: string}}}
        default: {$ref: "#/components/responses/Problem"}
  /downloads/{ticket}:
    get:
      operationId: download
      summary: Use such an address
      security: []
      parameters:
        - {name: ticket, in: path, required: true, schema: {type: string}}
        - {$ref: "#/components/parameters/ifMatch"}
        - {$ref: "#/components/parameters/ifNoneMatch"}
        - {$ref: "#/components/parameters/range"}
        - {$ref: "#/components/parameters/ifRange"}
      responses:
        "200": {$ref: "#/components/responses/Content"}
        "206": {$ref: "#/components/responses/Content"}
        "304": {description: The caller has this version}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/shares:
    parameters: [{$ref: "#/components/parameters/repo"}]
    post:
      operationId: share
      summary: Make a link for `lofleet fetch`, which gives one file to someone with no account
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [name]
              properties:
                name: {type: string}
                expireSeconds: {type: integer, minimum: 1, maximum: 31622400, default: 604800}
      responses:
        "200":
          description: The link
          content:
            application/json:
              schema:
                type: object
                required: [link, expires]
                properties: {link: {type: string}, expires: {type: string, format: date-time}}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/docs:
    parameters: [{$ref: "#/components/parameters/repo"}]
    get:
      operationId: listDocuments
      summary: List the documents that have a key or a conflict
      responses:
        "200":
          description: Their names
          content:
            application/json:
              schema: {type: array, items: {type: string}}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/docs/{doc}:
    parameters:
      - {$ref: "#/components/parameters/repo"}
      - {name: doc, in: path, required: true, schema: {type: string}}
    get:
      operationId: getDocument
      summary: Read a document. One that nobody has edited, or that was deleted, is empty
      parameters:
        - {name: version, in: query, description: An ETag or a version from the history. One that a compaction removed gives 410, schema: {type: string}}
        - {$ref: "#/components/parameters/ifMatch"}
        - {$ref: "#/components/parameters/ifNoneMatch"}
      responses:
        "200": {$ref: "#/components/responses/Document"}
        "304": {description: The caller has this version}
        default: {$ref: "#/components/responses/Problem"}
    patch:
      operationId: patchDocument
      summary: Edit a document with a JSON merge patch (RFC 7386), or with operations
      description: >-
        In a merge patch `null` removes a key, and only the items and words that differ are changed.
        Operations apply in turn, all or none. One that does not fit the document gives 409.
      parameters:
        - {$ref: "#/components/parameters/base"}
        - {$ref: "#/components/parameters/ifMatch"}
        - {$ref: "#/components/parameters/ifNoneMatch"}
      requestBody:
        required: true
        content:
          application/json: {schema: {type: object}}
          application/merge-patch+json: {schema: {type: object}}
          application/json-patch+json: {schema: {$ref: "#/components/schemas/Patch"}}
      responses:
        "200": {$ref: "#/components/responses/Document"}
        default: {$ref: "#/components/responses/Problem"}
    delete:
      operationId: deleteDocument
      summary: Remove every key and conflict. The history stays until a compaction
      parameters:
        - {$ref: "#/components/parameters/base"}
        - {$ref: "#/components/parameters/ifMatch"}
        - {$ref: "#/components/parameters/ifNoneMatch"}
      responses:
        "200": {$ref: "#/components/responses/Document"}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/history/{doc}:
    parameters:
      - {$ref: "#/components/parameters/repo"}
      - {name: doc, in: path, required: true, schema: {type: string}}
    get:
      operationId: getHistory
      summary: List a document's edits, the latest to arrive first
      parameters:
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
        - {name: before, in: query, description: The last version of the page before, schema: {type: string}}
      responses:
        "200":
          description: What a compaction folded is the last entry, with no commit, author or time
          content:
            application/json:
              schema:
                type: array
                items:
                  type: object
                  required: [version, commit, author, time, patch]
                  properties:
                    version: {type: string}
                    commit: {type: [string, "null"]}
                    author: {type: [string, "null"]}
                    time: {type: [string, "null"], format: date-time}
                    patch:
                      description: Null if a compaction removed what the author started from
                      oneOf: [{$ref: "#/components/schemas/Patch"}, {type: "null"}]
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/conflicts/{doc}:
    parameters:
      - {$ref: "#/components/parameters/repo"}
      - {name: doc, in: path, required: true, schema: {type: string}}
    get:
      operationId: listConflicts
      summary: List a document's conflicts
      responses:
        "200": {$ref: "#/components/responses/Conflicts"}
        default: {$ref: "#/components/responses/Problem"}
    delete:
      operationId: dismissConflict
      summary: End one conflict for every member, and list the rest
      parameters: [{name: id, in: query, required: true, schema: {type: string}}]
      responses:
        "200": {$ref: "#/components/responses/Conflicts"}
        default: {$ref: "#/components/responses/Problem"}
  /v0/repos/{repo}/changes:
    parameters: [{$ref: "#/components/parameters/repo"}]
    get:
      operationId: streamChanges
      summary: Follow the changes, as server-sent events
      description: |
        Each event's data is one line of JSON.

        | Event | Data |
        |---|---|
        | `ready` | `position`. It comes first |
        | `file` | An Entry of the log, with `current`: the Entry that the name has now, or null. A concurrent change may have won |
        | `document` | `name`, `author`, `commit`, `time`, and the `patch` from the version `previous` to `version` on this device. If the document cannot be read, `error` replaces those three |
        | `other` | The last three, for a change of another application |
        | `start-over` | A revocation or a compaction took changes away. Those that count follow |
        | `connection` | A Connection |
      parameters:
        - name: after
          in: query
          description: A position or an event's id, on this device. 0 gives everything, and the default only news.
          schema: {type: integer, minimum: 0}
        - {name: Last-Event-ID, in: header, description: "Overrides `after`", schema: {type: string}}
      responses:
        "200":
          description: The stream
          content:
            text/event-stream: {}
        default: {$ref: "#/components/responses/Problem"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "What the file `api-token` in the home folder holds"}
  parameters:
    repo: {name: repo, in: path, required: true, description: Its name on this device, schema: {type: string}}
    ifMatch:
      name: If-Match
      in: header
      description: The ETag that it must have on this device, or else the answer is 412
      schema: {type: string}
    ifNoneMatch: {name: If-None-Match, in: header, description: "An ETag that it must not have, or `*` for any. A read then gives 304, and a write 412", schema: {type: string}}
    range: {name: Range, in: header, description: One range of bytes. Beyond the end gives 416, schema: {type: string}}
    ifRange: {name: If-Range, in: header, description: "With any other ETag, the whole file is sent", schema: {type: string}}
    base: {name: base, in: query, description: The version that the caller edited. What came since merges with the edit, schema: {type: string}}
  responses:
    Problem:
      description: What went wrong. 503 means that no broker can be reached, or has the content yet.
      content:
        application/json:
          schema: {type: object, required: [error], properties: {error: {type: string}}}
    Repository:
      description: The repository
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Repository"}
    Conflicts:
      description: The values that do not show, though nobody who had seen them replaced them
      content:
        application/json:
          schema:
            type: array
            items:
              type: object
              required: [id, path, kind, value]
              properties:
                id: {type: string}
                path: {type: string}
                kind: {enum: [lost, removed], description: "Another value won, or it was edited while someone removed it"}
                value: {}
    Document:
      description: The whole document
      headers:
        ETag: {description: Its version, schema: {type: string}}
      content:
        application/json: {schema: {type: object}}
    Content:
      description: The file's bytes
      headers:
        ETag: {description: The commit of this version, schema: {type: string}}
      content:
        application/octet-stream: {}
  schemas:
    Id: {type: string, pattern: "^[0-9a-f]{64}$"}
    Repository:
      type: object
      required: [name, id, role, queued]
      properties:
        name: {type: string}
        id: {$ref: "#/components/schemas/Id"}
        role: {enum: [reader, writer, owner, invited, revoked, deleted]}
        queued: {type: integer, description: This device's commits that are on no broker}
    Connection:
      type: object
      required: [online, problem]
      properties:
        online: {type: boolean, description: Whether any broker is connected}
        problem: {type: [string, "null"], description: "Why none is, or why it takes nothing"}
    Standing:
      allOf: [{$ref: "#/components/schemas/Repository"}]
      required: [allowsSharing, queuedItemCount, queuedItems, heldCount, held, awaitsOwner, notices, communities, folders, connection]
      properties:
        allowsSharing: {type: boolean}
        queuedItemCount: {type: integer}
        queuedItems:
          type: array
          maxItems: 1000
          items:
            type: object
            required: [kind, name]
            properties:
              kind: {enum: [file, folder, removed, conflict, document]}
              name: {type: string}
        heldCount: {type: integer}
        held:
          type: array
          maxItems: 1000
          description: Files that stay on this device, while all else is sent
          items:
            type: object
            required: [name, cause, reason]
            properties:
              name: {type: [string, "null"], description: "`null` for another application's file"}
              cause: {enum: [room, damaged, expired, folder]}
              reason: {type: string}
        awaitsOwner: {type: boolean, description: "In a private branch, someone who was revoked from its repository is still listed, and gets no more keys"}
        notices: {type: array, items: {type: string}, description: "What is held back or needs a person, each as a sentence"}
        communities:
          type: array
          items:
            type: object
            required: [key, address, direct, reachable, refusal, hasMyChanges]
            properties:
              key: {$ref: "#/components/schemas/Id"}
              address: {type: [string, "null"]}
              direct: {type: boolean, description: "Whether this device syncs with it, and not a broker"}
              reachable: {type: boolean}
              refusal: {type: [string, "null"]}
              hasMyChanges: {type: boolean}
        folders: {type: array, items: {type: string}}
        connection: {$ref: "#/components/schemas/Connection"}
    Patch:
      type: array
      items:
        type: object
        additionalProperties: false
        required: [op, path]
        properties:
          op: {enum: [add, remove, replace, splice]}
          path: {type: string, description: A JSON Pointer}
          value: {description: For add and replace}
          at: {type: integer, minimum: 0, description: "For splice, in Unicode code points"}
          delete: {type: integer, minimum: 0, default: 0}
          insert: {type: string, default: ""}
    Entries: {type: array, items: {$ref: "#/components/schemas/Entry"}}
    Entry:
      type: object
      description: The name is another member's text. In the listing of one folder, a folder has only a name and a kind.
      required: [name, kind]
      properties:
        name: {type: string}
        kind: {enum: [file, folder, removed, conflict]}
        renamedFrom: {type: [string, "null"], description: "The old name, if a rename made this version"}
        renamedTo: {type: [string, "null"], description: "The new name, if this removal is a rename"}
        bytes: {type: [integer, "null"]}
        time: {type: string, format: date-time}
        expires: {type: [string, "null"], format: date-time}
        author: {$ref: "#/components/schemas/Id"}
        commit: {$ref: "#/components/schemas/Id"}
