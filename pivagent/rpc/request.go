package rpc

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"math"
	"strings"

	pb "github.com/gravitational/teleport/api/gen/proto/go/teleport/hardwarekeyagent/v1"

	"hwagent/internal/platform/peer"
	"hwagent/internal/teleport/tshcall"
	"hwagent/pivagent"
)

var (
	slots = map[pb.PIVSlotKey]uint8{
		pb.PIVSlotKey_PIV_SLOT_KEY_9A: 0x9a, pb.PIVSlotKey_PIV_SLOT_KEY_9C: 0x9c,
		pb.PIVSlotKey_PIV_SLOT_KEY_9D: 0x9d, pb.PIVSlotKey_PIV_SLOT_KEY_9E: 0x9e,
	}
	hashes = map[pb.Hash]crypto.Hash{
		pb.Hash_HASH_NONE: 0, pb.Hash_HASH_SHA256: crypto.SHA256, pb.Hash_HASH_SHA512: crypto.SHA512,
	}
)

// parseRequest converts a gRPC request into the agent's form. It ignores the PIN and touch hints,
// because the card knows the key's real policies.
func parseRequest(in *pb.SignRequest) (*pivagent.Request, error) {
	ref := in.GetKeyRef()
	if ref == nil {
		return nil, errors.New("the key reference (key_ref) is missing")
	}
	slot, ok := slots[ref.GetSlotKey()]
	if !ok {
		return nil, fmt.Errorf("unknown slot %v", ref.GetSlotKey())
	}
	hash, ok := hashes[in.GetHash()]
	if !ok {
		return nil, fmt.Errorf("unsupported hash %v", in.GetHash())
	}
	public, err := x509.ParsePKIXPublicKey(ref.GetPublicKeyDer())
	if err != nil {
		return nil, errors.New("the public key (public_key_der) is missing or is not PKIX DER")
	}
	r := &pivagent.Request{
		Serial:      ref.GetSerialNumber(),
		Slot:        slot,
		PublicKey:   public,
		Digest:      in.GetDigest(),
		Opts:        hash,
		WaitForCard: true,
	}
	// tsh's warm-up claims SHA-512 for every key, and throws the signature away.
	if _, ok := public.(ed25519.PublicKey); ok && hash == crypto.SHA512 && bytes.Equal(r.Digest, make([]byte, 64)) {
		r.Opts = crypto.Hash(0)
	}
	if salt := in.GetSaltLength(); salt > 0 {
		r.Opts = &rsa.PSSOptions{Hash: hash, SaltLength: int(min(salt, math.MaxInt32))}
	}
	if ttl := in.GetKeyInfo().GetPinCacheTtl(); ttl != nil {
		r.TTL = new(ttl.AsDuration())
	}
	return r, nil
}

// originOf describes the process p that sent a request. The request may be nil.
func originOf(p peer.Process, in *pb.SignRequest) pivagent.Origin {
	info := in.GetKeyInfo()
	o := pivagent.Origin{
		Endpoint: pivagent.EndpointGRPC,
		Program:  p.Name(),
		PID:      p.PID,
		Purpose:  strings.TrimSpace(in.GetCommand()),
		Cluster:  cmp.Or(info.GetClusterName(), info.GetProxyHost()),
		User:     info.GetUsername(),
		Hop:      fmt.Sprint("pid ", p.PID),
	}
	switch {
	case p.Is("ssh") || p.IsSSHServer():
		o.Forwarded = "the socket is tunnelled by " + p.Name()
	case p.Unknown():
		o.Forwarded = "possibly: the program cannot be identified"
	case p.Is("tsh") && tshcall.Parse(p.Args).ForwardsKeyring:
		o.Lent = "possibly: tsh runs with ForwardAgent=local"
	}
	if p.Is("tsh") {
		o.Ran = pivagent.CommandBehind(p.PID)
		o.IsLocalProxy = tshcall.Parse(p.Args).IsLocalProxy
	}
	if call := tshcall.Parse(p.Args); call.IsProxySSH {
		o.Destination = strings.TrimSuffix("SSH login to "+call.Host+" as "+call.Login, " as ")
	}
	if o.Purpose == "" || o.Forwarded != "" {
		o.Command = p.Command()
	}
	return o
}

// isUnattended reports whether p is a tsh whose environment says that it must not cause a prompt.
func isUnattended(p peer.Process) bool {
	return p.Is("tsh") && p.Getenv(tshcall.UnattendedVariable) != ""
}
