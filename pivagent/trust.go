package pivagent

// A standing is how far a request is trusted. An Origin has its reasons in words, for the person and
// the log. They are read here alone, and every decision goes by the result.
type standing int

const (
	// forwarded is from another machine.
	forwarded standing = iota
	// lent is from a tsh that may be asking for another machine, or for itself.
	lent
	// local is from this machine, by the SSH socket, which may be all that its sandbox has.
	local
	// besideCard is from a local client of tsh's socket, which would else go to the card itself.
	besideCard
)

func (o Origin) standing() standing {
	switch {
	case o.Forwarded != "":
		return forwarded
	case o.Lent != "":
		return lent
	case o.Endpoint == EndpointGRPC:
		return besideCard
	}
	return local
}

func (s standing) isLocal() bool { return s == local || s == besideCard }
