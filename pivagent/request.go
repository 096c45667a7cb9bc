package pivagent

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"fmt"
	"slices"
	"strings"
	"time"

	"hwagent/internal/platform/peer"
	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

// The endpoints through which a request can arrive.
const (
	EndpointSSH  = "ssh"
	EndpointGRPC = "grpc"
)

// An Origin says who made a request, and why. Its text may come straight from a client.
type Origin struct {
	Endpoint string // EndpointSSH or EndpointGRPC
	Program  string // the peer's program name, as the kernel reports it
	PID      int
	Command  string // the peer's command line
	Purpose  string // such as "SSH login as root to db1"
	Cluster  string
	User     string // the Teleport user

	// Ran is the command that the user started, and on whose behalf the program runs. Like every
	// field except PID, it can be forged.
	Ran Command
	// Destination describes the login that the request leads to, such as "SSH login to db1 as
	// root".
	Destination string
	// IsLocalProxy is set for a tsh that signs for other programs' connections, such as `tsh proxy db`.
	IsLocalProxy bool

	// Forwarded says why the request is considered to come from another machine. It is empty for a
	// local request.
	Forwarded string
	// Lent is not empty for a tsh that forwards its own keyring, as with ForwardAgent=local, and
	// holds the explanation. Any request of such a tsh may come from another machine, and cannot be
	// distinguished from its own.
	Lent string
	// Hop is the same for all requests that were forwarded along one path.
	Hop string
}

// A Command is a running command, such as the `git fetch` that has started an ssh.
type Command struct {
	PID    int    `json:"pid"`
	Line   string `json:"line"`
	Folder string `json:"folder,omitempty"`
}

// CommandBehind returns the command on whose behalf a process runs.
func CommandBehind(pid int) Command {
	p := peer.RootCommand(pid)
	return Command{PID: p.PID, Line: p.Command(), Folder: p.Folder()}
}

// Caller names the program for a log or a prompt.
func (o Origin) Caller() string {
	return fmt.Sprintf("%s (pid %d)", text.Clean(cmp.Or(o.Program, "unknown program")), o.PID)
}

// Describe returns the lines that tell the user who is asking, with every detail.
func (o Origin) Describe() string {
	return labelledLines(
		field{"Forwarded", cmp.Or(o.Forwarded, o.Lent)},
		field{"Command", cmp.Or(o.Ran.Line, o.Command)},
		field{"In", o.Ran.Folder},
		field{"For", o.purpose()},
		field{"Asked by", o.Caller()},
		field{"Cluster", o.Cluster},
		field{"User", o.User},
	)
}

// summary is a shorter Describe for a routine request, which is a local one whose command is known.
// For any other request it is the same as Describe.
func (o Origin) summary() string {
	if !o.trust().isLocal() || o.Ran.Line == "" {
		return o.Describe()
	}
	return labelledLines(field{"Command", o.Ran.Line}, field{"For", o.purpose()})
}

// purpose returns what the request is for, or "" if that would only repeat the command.
func (o Origin) purpose() string {
	if purpose := cmp.Or(o.Destination, o.Purpose); purpose != cmp.Or(o.Ran.Line, o.Command) {
		return purpose
	}
	return ""
}

func (o Origin) commandLine() string { return cmp.Or(o.Ran.Line, o.Command, o.Purpose) }

type field struct{ label, value string }

// labelledLines formats each field as a "label: value" line, and skips empty fields.
func labelledLines(fields ...field) string {
	var lines []string
	for _, f := range fields {
		if f.value != "" {
			lines = append(lines, f.label+": "+text.Clean(f.value))
		}
	}
	return strings.Join(lines, "\n")
}

// A Request asks for one signature.
type Request struct {
	Origin    Origin
	Serial    uint32
	Slot      uint8 // 0x9a, 0x9c, 0x9d or 0x9e
	PublicKey crypto.PublicKey

	// Digest and Opts mean what they do for a crypto.Signer.
	Digest []byte
	Opts   crypto.SignerOpts

	// TTL is the maximum age of a cached PIN that this request may use, and also how long a PIN
	// entered for this request is cached. If nil, it is Config.DefaultTTL.
	TTL *time.Duration

	// WaitForCard asks the user to insert an absent card, instead of failing.
	WaitForCard bool
	// Unattended makes the request fail instead of prompting for the PIN.
	Unattended bool
}

func (r *Request) slot() yubikey.Slot { return yubikey.Slot(r.Slot) }

func (r *Request) card() string { return fmt.Sprintf("YubiKey %d, slot %s", r.Serial, r.slot()) }

func (r *Request) describe() string { return r.card() + "\n" + r.Origin.Describe() }

// validate refuses any request that the card, or the code on the way to it, would reject.
func (r *Request) validate() error {
	switch {
	case r.Serial == 0:
		return refuse(Invalid, "the request has no card serial number")
	case !slices.Contains(yubikey.Slots[:], r.slot()):
		return refuse(Invalid, fmt.Sprintf("unknown slot %s: Teleport uses 9a, 9c, 9d and 9e", r.slot()))
	case len(r.Digest) == 0:
		return refuse(Invalid, "the digest is empty")
	case r.TTL != nil && (*r.TTL < 0 || *r.TTL > MaxTTL):
		return refuse(Invalid, fmt.Sprintf("the PIN cache TTL is %s: it must be between 0 and 1h", *r.TTL))
	case r.Opts == nil:
		return refuse(Invalid, "the request specifies no hash")
	}
	hash := r.Opts.HashFunc()
	if !slices.Contains([]crypto.Hash{0, crypto.SHA1, crypto.SHA256, crypto.SHA384, crypto.SHA512}, hash) {
		return refuse(Invalid, "unsupported hash "+hash.String())
	}
	if hash != 0 && hash.Size() != len(r.Digest) {
		return refuse(Invalid, fmt.Sprintf("the digest has %d bytes, but %s has %d", len(r.Digest), hash, hash.Size()))
	}
	pss, _ := r.Opts.(*rsa.PSSOptions)
	switch key := r.PublicKey.(type) {
	case *rsa.PublicKey:
		return r.validateRSA(key, pss)
	case *ecdsa.PublicKey:
		if bits := key.Params().BitSize; bits != 256 && bits != 384 {
			return refuse(Invalid, "unsupported curve "+key.Params().Name)
		}
	case ed25519.PublicKey:
		if hash != 0 {
			return refuse(Invalid, "an Ed25519 key signs whole messages, not a "+hash.String()+" digest")
		}
	default:
		return refuse(Invalid, fmt.Sprintf("unsupported public key type %T", key))
	}
	if pss != nil {
		return refuse(Invalid, "a salt length is given, but only RSA keys sign with PSS")
	}
	return nil
}

func (r *Request) validateRSA(key *rsa.PublicKey, pss *rsa.PSSOptions) error {
	bits, room := key.N.BitLen(), key.Size()-len(r.Digest)
	switch {
	case bits != 2048 && bits != 3072 && bits != 4096:
		return refuse(Invalid, fmt.Sprintf("unsupported RSA key size %d: use 2048, 3072 or 4096", bits))
	case pss != nil && pss.Hash == 0:
		return refuse(Invalid, "RSA-PSS needs a hash")
	case pss != nil && (pss.SaltLength < rsa.PSSSaltLengthEqualsHash || pss.SaltLength > room-2):
		return refuse(Invalid, fmt.Sprintf("the salt length %d does not fit an RSA %d key", pss.SaltLength, bits))
	case room < 11:
		return refuse(Invalid, fmt.Sprintf("the digest is too long for an RSA %d key", bits))
	}
	return nil
}

// verifies reports whether signature is correct for the request, which must have passed validate.
func (r *Request) verifies(signature []byte) bool {
	switch key := r.PublicKey.(type) {
	case *ecdsa.PublicKey:
		return ecdsa.VerifyASN1(key, r.Digest, signature)
	case ed25519.PublicKey:
		return ed25519.Verify(key, r.Digest, signature)
	case *rsa.PublicKey:
		if pss, ok := r.Opts.(*rsa.PSSOptions); ok {
			return rsa.VerifyPSS(key, pss.Hash, r.Digest, signature, pss) == nil
		}
		return rsa.VerifyPKCS1v15(key, r.Opts.HashFunc(), r.Digest, signature) == nil
	}
	return false
}
