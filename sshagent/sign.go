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

// sign answers a signature request, with a hardware key if one matches and otherwise with a software key.
func (c *client) sign(ctx context.Context, message []byte) []byte {
	started := time.Now()
	var r signRequest
	if ssh.Unmarshal(message, &r) != nil {
		return c.refuse(pivagent.Invalid, "malformed signature request")
	}
	signed := parseSignedData(r.Data)
	if signed.sessionID == nil && c.peer.Is("ssh") {
		c.path.markForwarded("by ssh, which relayed a request that is not a login")
	}
	origin := c.origin()
	origin.Forwarded += c.firstHopSuffix()
	origin.Purpose = signed.purpose(c.loginHostName(signed))
	// Name the local command only for a local request. A remote host's request has nothing to do with it.
	if !c.path.isForwarded && c.peer.Is("ssh", "ssh-keygen") {
		origin.Ran = pivagent.CommandBehind(c.peer.PID)
	}

	ids := c.config.Agent.Identities(ctx)
	if id, ok := findIdentity(ids, r.Blob, signed.key); ok {
		return c.signWithHardware(ctx, id, origin, r)
	}
	reply, err := c.signWithSoftware(ctx, origin, r, message)
	c.config.Agent.Record(pivagent.Use{Origin: origin, Key: fingerprint(r.Blob), Started: started, Err: err})
	return orFailure(reply)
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
		Message: "the key was removed or locked while the prompt was open",
	}
)

// signWithSoftware signs with an added key, or else relays the request to the other agent.
func (c *client) signWithSoftware(ctx context.Context, o pivagent.Origin, r signRequest, message []byte) ([]byte, error) {
	if key, ok := c.added.find(r.Blob); ok && !c.access().hidesAddedKeys {
		return c.signWithAdded(ctx, key, o, r)
	}
	reply := c.relay(ctx, message, slowTimeout)
	switch {
	case reply == nil:
		return nil, errNotListed
	case reply[0] != wire.SignAnswer:
		return reply, errUpstreamRefused
	}
	return reply, nil
}

// findIdentity returns the hardware identity whose blob is requested. With the configuration from `tsh config`,
// ssh requests the bare key, and the certificate is inData, the key inside the signed data.
func findIdentity(ids []pivagent.Identity, requested, inData []byte) (pivagent.Identity, bool) {
	i := slices.IndexFunc(ids, func(id pivagent.Identity) bool { return bytes.Equal(id.Blob, requested) })
	if i < 0 {
		return pivagent.Identity{}, false
	}
	id := ids[i]
	if id.Login != nil {
		return id, true
	}
	var logins []pivagent.Identity
	for _, other := range ids {
		if other.Login == nil || !bytes.Equal(other.Login.KeyBlob, requested) {
			continue
		}
		if bytes.Equal(other.Blob, inData) {
			return other, true
		}
		logins = append(logins, other)
	}
	// If the key has only one login, the prompt can name it. The TTL remains that of the bare key.
	if len(logins) == 1 {
		id.Login = logins[0].Login
	}
	return id, true
}

func (c *client) signWithHardware(ctx context.Context, id pivagent.Identity, o pivagent.Origin, r signRequest) []byte {
	if id.Login != nil {
		o.Cluster, o.User = id.Login.Cluster, id.Login.User
	}
	if protocol := nonSSHProtocol(r.Data); protocol != "" {
		return c.refuseNonSSH(id, o, protocol)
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
	reply, _ := signWith(signer, r) // Agent.Sign has already recorded any refusal.
	return orFailure(reply)
}

// refuseNonSSH records and refuses a request to sign for a protocol other than SSH.
func (c *client) refuseNonSSH(id pivagent.Identity, o pivagent.Origin, protocol string) []byte {
	o.Purpose = "signature for " + protocol
	refusal := &pivagent.Error{
		Outcome: pivagent.NotSSH,
		Message: "the SSH socket does not sign for " + protocol + ", because that would grant access beyond SSH\n" +
			"if you did not ask for this, close the connections that forward your agent",
	}
	c.config.Agent.Record(pivagent.Use{Origin: o, Serial: id.Serial, Slot: id.Slot, Started: time.Now(), Err: refusal})
	return failure
}

func (c *client) signWithAdded(ctx context.Context, key *addedKey, o pivagent.Origin, r signRequest) ([]byte, error) {
	if key.confirm {
		prompt := "Allow use of the key " + key.name() + "\n" + fingerprint(r.Blob) + "\n" + o.Describe()
		if err := c.config.Agent.ConfirmFor(ctx, o, prompt); err != nil {
			return nil, err
		}
		if _, stillAdded := c.added.find(r.Blob); !stillAdded || c.locked() {
			return nil, errKeyGone
		}
	}
	return signWith(key.signer, r)
}

// signWith signs with the algorithm that the request's flags select, and encodes the reply.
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
	if algorithmSigner, ok := signer.(ssh.AlgorithmSigner); ok {
		signature, err = algorithmSigner.SignWithAlgorithm(rand.Reader, r.Data, algorithm)
	} else {
		signature, err = signer.Sign(rand.Reader, r.Data)
	}
	if err != nil {
		return nil, err
	}
	return wire.AppendString([]byte{wire.SignAnswer}, ssh.Marshal(signature)), nil
}

// A cardSigner adapts Agent.Sign to crypto.Signer, so that x/crypto does SSH's hashing and encoding.
type cardSigner struct {
	public crypto.PublicKey
	sign   func(digest []byte, opts crypto.SignerOpts) ([]byte, error)
}

func (s *cardSigner) Public() crypto.PublicKey { return s.public }

func (s *cardSigner) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return s.sign(digest, opts)
}

// fingerprint returns the fingerprint that ssh-add shows. It also works for a key that cannot be parsed.
func fingerprint(blob []byte) string {
	if key, err := ssh.ParsePublicKey(blob); err == nil {
		if cert, ok := key.(*ssh.Certificate); ok {
			blob = cert.Key.Marshal()
		}
	}
	sum := sha256.Sum256(blob)
	return "SHA256:" + base64.RawStdEncoding.EncodeToString(sum[:])
}
