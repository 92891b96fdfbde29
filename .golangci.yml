version: "2"

run:
  timeout: 20m

linters:
  default: standard
  enable:
    - depguard
  settings:
    # Which of our packages each package may import. Tests are free.
    depguard:
      rules:
        lsm:
          list-mode: lax
          files: ["${config-path}/lsm/**", "!$test"]
          allow:
            - github.com/varve-tsdb/varve/lsm/internal/
          deny:
            - pkg: github.com/varve-tsdb/varve
              desc: lsm knows nothing of time series
        records:
          list-mode: lax
          files: ["${config-path}/records/**", "!$test"]
          allow:
            - github.com/varve-tsdb/varve/records/internal/
          deny:
            - pkg: github.com/varve-tsdb/varve
              desc: records is codecs only
        bucketlist:
          list-mode: lax
          files: ["${config-path}/bucketlist/**", "!$test"]
          allow:
            - github.com/varve-tsdb/varve/records$
          deny:
            - pkg: github.com/varve-tsdb/varve
              desc: bucketlist stands on records alone
        roles:
          list-mode: lax
          files: ["${config-path}/writer/**", "${config-path}/reader/**", "${config-path}/compactor/**", "!$test"]
          allow:
            - github.com/varve-tsdb/varve/lsm$
            - github.com/varve-tsdb/varve/records$
            - github.com/varve-tsdb/varve/bucketlist$
            - github.com/varve-tsdb/varve/internal/
          deny:
            - pkg: github.com/varve-tsdb/varve
              desc: writer, reader and compactor share code through internal/
        root:
          list-mode: lax
          files: ["${config-path}/*.go", "!$test"]
          allow:
            - github.com/varve-tsdb/varve/lsm$
            - github.com/varve-tsdb/varve/records$
            - github.com/varve-tsdb/varve/bucketlist$
            - github.com/varve-tsdb/varve/writer$
            - github.com/varve-tsdb/varve/reader$
            - github.com/varve-tsdb/varve/compactor$
            - github.com/varve-tsdb/varve/internal/
          deny:
            - pkg: github.com/varve-tsdb/varve
              desc: the root package only puts a store together
        product:
          list-mode: lax
          files: ["$all", "!$test", "!${config-path}/testenv/**", "!${config-path}/bench/**", "!${config-path}/e2e/**"]
          deny:
            - pkg: github.com/varve-tsdb/varve/testenv
              desc: testenv is for tests and the benchmark
            - pkg: github.com/thanos-io/objstore/client
              desc: it links every cloud's SDK; use internal/storeurl

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
