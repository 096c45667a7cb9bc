package sshagent

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"io"
	"slices"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"hwagent/internal/openssh/wire"
	"hwagent/pivagent"
)

type signRequest struct {
	Blob  []byte `sshtype:"13"`
	Data  []byte
	Flags uint32
}

func (c *client) sign(ctx context.Context, message []byte) []byte {
	started := time.Now()
	var r signRequest
	if ssh.Unmarshal(message, &r) != nil {
		return c.refuse(pivagent.Invalid, "malformed signature request")
	}
	signed := parseSigned(r.Data)
	if signed.sessionID == nil && c.peer.Is("ssh") {
		c.path.markForwarded("by ssh, which itself only signs logins")
	}
	origin := c.origin()
	origin.Forwarded += c.firstHop()
	origin.Purpose = signed.purpose(c.hostOf(signed))
	if !c.path.isForwarded && c.peer.Is("ssh", "ssh-keygen") { // a far host's request is not for the command here
		origin.Ran = pivagent.CommandBehind(c.peer.PID)
	}

	ids := c.config.Agent.Identities(ctx)
	if id, ok := pick(ids, r.Blob, signed.key); ok {
		return c.signWithHardware(ctx, id, origin, r)
	}
	answer, err := c.signWithOther(ctx, origin, r, message)
	c.config.Agent.Record(pivagent.Use{Origin: origin, Key: fingerprint(r.Blob), Started: started, Err: err})
	return orFailure(answer)
}

var (
	errNotListed = &pivagent.Error{
		Outcome: pivagent.UnknownKey,
		Message: "the key is not listed: its YubiKey is absent or busy, its slot is not marked, " +
			"or its certificate has expired\nsee: hwagent doctor",
	}
	errUpstreamRefused = &pivagent.Error{
		Outcome: pivagent.UnknownKey,
		Message: "not a hardware key, and the upstream agent refused",
	}
	errKeyGone = &pivagent.Error{
		Outcome: pivagent.UnknownKey,
		Message: "the key was removed or locked while the question was open",
	}
)

// signWithOther is for a key that is on no card: an added one, or else the other agent's.
func (c *client) signWithOther(ctx context.Context, o pivagent.Origin, r signRequest, message []byte) ([]byte, error) {
	if key, ok := c.added.find(r.Blob); ok && !c.access().hidesAdded {
		return c.signWithAdded(ctx, key, o, r)
	}
	answer := c.relay(ctx, message, slowTimeout)
	switch {
	case answer == nil:
		return nil, errNotListed
	case answer[0] != wire.SignAnswer:
		return answer, errUpstreamRefused
	}
	return answer, nil
}

// pick finds the identity that is asked for. With the lines that `tsh config`
// writes, ssh asks for the bare key, and the certificate is in the signed data.
func pick(ids []pivagent.Identity, asked, inData []byte) (pivagent.Identity, bool) {
	i := slices.IndexFunc(ids, func(id pivagent.Identity) bool { return bytes.Equal(id.Blob, asked) })
	if i < 0 {
		return pivagent.Identity{}, false
	}
	id := ids[i]
	if id.Login != nil {
		return id, true
	}
	var logins []pivagent.Identity
	for _, other := range ids {
		if other.Login == nil || !bytes.Equal(other.Login.KeyBlob, asked) {
			continue
		}
		if bytes.Equal(other.Blob, inData) {
			return other, true
		}
		logins = append(logins, other)
	}
	if len(logins) == 1 { // for the prompt's sake; the TTL stays the bare key's
		id.Login = logins[0].Login
	}
	return id, true
}

func (c *client) signWithHardware(ctx context.Context, id pivagent.Identity, o pivagent.Origin, r signRequest) []byte {
	if id.Login != nil {
		o.Cluster, o.User = id.Login.Cluster, id.Login.User
	}
	if protocol := foreignUse(r.Data); protocol != "" {
		return c.refuseForeign(id, o, protocol)
	}
	key, ok := id.PublicKey.(ssh.CryptoPublicKey)
	if !ok {
		return c.refuse(pivagent.Invalid, "unsupported key type "+id.PublicKey.Type())
	}
	signDigest := func(digest []byte, opts crypto.SignerOpts) ([]byte, error) {
		return c.config.Agent.Sign(ctx, &pivagent.Request{
			Origin: o, Serial: id.Serial, Slot: id.Slot, PublicKey: key.CryptoPublicKey(),
			Digest: digest, Opts: opts, TTL: &id.TTL,
		})
	}
	signer, err := ssh.NewSignerFromSigner(&cardSigner{key.CryptoPublicKey(), signDigest})
	if err != nil {
		return c.refuse(pivagent.Invalid, err.Error())
	}
	answer, _ := signWith(signer, r) // the agent has recorded any refusal
	return orFailure(answer)
}

// refuseForeign records a request to sign for a protocol other than SSH.
func (c *client) refuseForeign(id pivagent.Identity, o pivagent.Origin, protocol string) []byte {
	o.Purpose = "signature for " + protocol
	refusal := &pivagent.Error{
		Outcome: pivagent.NotSSH,
		Message: "the SSH socket does not sign for " + protocol + ", which would open more than SSH\n" +
			"if you did not ask for this, close the connections that have your agent",
	}
	c.config.Agent.Record(pivagent.Use{Origin: o, Serial: id.Serial, Slot: id.Slot, Started: time.Now(), Err: refusal})
	return failure
}

func (c *client) signWithAdded(ctx context.Context, key *addedKey, o pivagent.Origin, r signRequest) ([]byte, error) {
	if key.confirm {
		question := "Allow use of the key " + key.name() + "\n" + fingerprint(r.Blob) + "\n" + o.Describe()
		if err := c.config.Agent.ConfirmFor(ctx, o, question); err != nil {
			return nil, err
		}
		if _, still := c.added.find(r.Blob); !still || c.locked() {
			return nil, errKeyGone
		}
	}
	return signWith(key.signer, r)
}

// signWith signs by the algorithm that the flags ask for, and encodes the answer.
func signWith(signer ssh.Signer, r signRequest) ([]byte, error) {
	algorithm, flags := "", agent.SignatureFlags(r.Flags)
	switch {
	case signer.PublicKey().Type() != ssh.KeyAlgoRSA:
	case flags&agent.SignatureFlagRsaSha256 != 0:
		algorithm = ssh.KeyAlgoRSASHA256
	case flags&agent.SignatureFlagRsaSha512 != 0:
		algorithm = ssh.KeyAlgoRSASHA512
	}
	var signature *ssh.Signature
	var err error
	if flexible, ok := signer.(ssh.AlgorithmSigner); ok {
		signature, err = flexible.SignWithAlgorithm(rand.Reader, r.Data, algorithm)
	} else {
		signature, err = signer.Sign(rand.Reader, r.Data)
	}
	if err != nil {
		return nil, err
	}
	return wire.AppendString([]byte{wire.SignAnswer}, ssh.Marshal(signature)), nil
}

// A cardSigner lets x/crypto do SSH's hashing and encoding around Agent.Sign.
type cardSigner struct {
	public crypto.PublicKey
	sign   func(digest []byte, opts crypto.SignerOpts) ([]byte, error)
}

func (s *cardSigner) Public() crypto.PublicKey { return s.public }

func (s *cardSigner) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return s.sign(digest, opts)
}

// fingerprint is the one that ssh-add shows, also for a key that we cannot parse.
func fingerprint(blob []byte) string {
	if key, err := ssh.ParsePublicKey(blob); err == nil {
		if cert, ok := key.(*ssh.Certificate); ok {
			blob = cert.Key.Marshal()
		}
	}
	sum := sha256.Sum256(blob)
	return "SHA256:" + base64.RawStdEncoding.EncodeToString(sum[:])
}
