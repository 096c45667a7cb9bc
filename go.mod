module hwagent

go 1.26.8

require (
	github.com/awnumar/memcall v0.4.0
	github.com/awnumar/memguard v0.23.0
	github.com/go-piv/piv-go/v2 v2.6.0
	go.yaml.in/yaml/v3 v3.0.6
	golang.org/x/crypto v0.60.0
	golang.org/x/sys v0.51.0
	golang.org/x/text v0.44.0
)

require golang.org/x/term v0.49.0 // indirect
