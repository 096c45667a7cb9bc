package tsh

import (
	"fmt"
	"regexp"
	"strings"

	"hwagent/internal/text"
)

// failedConnection matches gRPC's report of a connection that could not be made, and captures the cause.
var failedConnection = regexp.MustCompile(`transport: (?:[Ee]rror while dialing|authentication handshake failed)(.*)`)

// networkCauses translates the usual causes into plain words. The first match is used.
var networkCauses = []struct {
	pattern     *regexp.Regexp
	description string
}{
	{regexp.MustCompile(`: lookup `), "its name does not resolve"},
	{regexp.MustCompile(`connection refused|actively refused`), "connection refused"},
	{regexp.MustCompile(`network is unreachable|no route to host`), "the network is unreachable"},
	{regexp.MustCompile(`i/o timeout|timed out|deadline exceeded`), "it does not answer"},
}

// Unreachable returns an error of one line if tsh's standard error says that it could not connect to
// the proxy. It returns nil for any other failure, such as a certificate that does not verify.
func Unreachable(proxy, stderr string) error {
	message := ErrorMessage(stderr)
	failure := failedConnection.FindStringSubmatch(message)
	hasProxyAnswered := strings.Contains(message, "failed to dial target host")
	if failure == nil || hasProxyAnswered {
		return nil
	}
	for _, cause := range networkCauses {
		if cause.pattern.MatchString(failure[1]) {
			return fmt.Errorf("cannot reach the Teleport proxy %s: %s", text.Clean(proxy), cause.description)
		}
	}
	return nil
}
