package pivagent

// A trustLevel says how far a request is trusted. An Origin holds the reasons as text, for the user
// and the log. Only Origin.trust interprets that text, and every decision is based on its result.
type trustLevel int

const (
	// trustForwarded is a request from another machine.
	trustForwarded trustLevel = iota
	// trustMaybeForwarded is a request from a tsh that may be asking for another machine, or for
	// itself.
	trustMaybeForwarded
	// trustLocal is a local request on the SSH socket. The client may be in a sandbox that has
	// access to nothing else.
	trustLocal
	// trustCardAccess is a local request on the gRPC socket. Without the agent, such a client would
	// use the card directly.
	trustCardAccess
)

func (o Origin) trust() trustLevel {
	switch {
	case o.Forwarded != "":
		return trustForwarded
	case o.Lent != "":
		return trustMaybeForwarded
	case o.Endpoint == EndpointGRPC:
		return trustCardAccess
	}
	return trustLocal
}

func (t trustLevel) isLocal() bool { return t == trustLocal || t == trustCardAccess }
