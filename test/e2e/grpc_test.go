//go:build linux

package e2e

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	mathrand "math/rand/v2"
	"testing"
	"time"

	pb "github.com/gravitational/teleport/api/gen/proto/go/teleport/hardwarekeyagent/v1"
	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

func TestMainJob(t *testing.T) {
	w := running(t)
	server := w.StartSSHD("node1")
	w.Has(w.Run("ssh", server.Args("echo in")...), "in\n")
	w.Has(server.Log.String(), "Accepted publickey", "ECDSA-CERT")
	w.Check(w.Tsh(w.key, ttl).WarmupHardwareKey(t.Context()))
	w.Check(w.sign(ttl))
	w.prompts(1)
	w.Has(w.User.Dialogs()[0].Text, "YubiKey 12345678", "SSH login to node1 as "+testbed.Account(),
		"Command: ssh -F", "cached for 15m")
	w.awaitLog("msg=signed", 3)
	w.Has(w.agent.Output.String(), `msg=signed endpoint=ssh caller="ssh (pid`, "card=12345678 slot=9e forwarded=false outcome=signed duration=")
}

func TestPingAndPromptText(t *testing.T) {
	w := running(t)
	pong, err := w.GRPC().Ping(t.Context(), &pb.PingRequest{})
	w.Check(err)
	equal(t, "PID", int(pong.GetPid()), w.agent.Process.Pid)
	w.Check(w.sign(0))
	w.Has(w.User.Dialogs()[0].Text, "tsh ssh node1", "example.com", "alice@example.com", "YubiKey 12345678", "will not be cached")
}

func TestEveryAlgorithmAndHash(t *testing.T) {
	for name, algorithm := range map[string]byte{
		"P256": virtualkey.P256, "P384": virtualkey.P384, "Ed25519": virtualkey.Ed25519,
		"RSA2048": virtualkey.RSA2048, "RSA3072": virtualkey.RSA3072, "RSA4096": virtualkey.RSA4096,
	} {
		t.Run(name, func(t *testing.T) {
			w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
			w.key = w.NewKey(w.card, 0x9e, virtualkey.Key{Signer: virtualkey.NewSigner(algorithm)})
			w.login = w.Login(w.key, testbed.Login{TTL: ttl})
			tsh := w.serve().Tsh(w.key, ttl)
			w.Check(tsh.WarmupHardwareKey(t.Context()))

			all := []crypto.SignerOpts{crypto.Hash(0), crypto.SHA256, crypto.SHA512}
			formats := map[agent.SignatureFlags]string{0: w.key.SSH().Type()}
			switch w.key.Public().(type) {
			case ed25519.PublicKey:
				all = all[:1]
				_, err := w.GRPC().Sign(t.Context(), w.key.Request(ttl))
				w.refused(err, codes.InvalidArgument, "whole messages")
			case *rsa.PublicKey:
				all = append(all, &rsa.PSSOptions{Hash: crypto.SHA256, SaltLength: rsa.PSSSaltLengthEqualsHash},
					&rsa.PSSOptions{Hash: crypto.SHA512, SaltLength: rsa.PSSSaltLengthAuto}, &rsa.PSSOptions{Hash: crypto.SHA256, SaltLength: 7})
				formats[agent.SignatureFlagRsaSha256], formats[agent.SignatureFlagRsaSha512] = ssh.KeyAlgoRSASHA256, ssh.KeyAlgoRSASHA512
			}
			for _, opts := range all {
				digest := make([]byte, map[crypto.Hash]int{0: 20, crypto.SHA256: 32, crypto.SHA512: 64}[opts.HashFunc()])
				_, _ = rand.Read(digest)
				signature, err := tsh.Sign(rand.Reader, digest, opts)
				w.Check(err)
				equal(t, fmt.Sprint(opts, " verifies"), verifies(w.key.Public(), digest, signature, opts), true)
			}
			for flags, format := range formats {
				for _, form := range []ssh.PublicKey{w.key.SSH(), w.login.Certificate} {
					signature, err := w.SSH().SignWithFlags(form, []byte("data"), flags)
					w.Check(err)
					equal(t, "format", signature.Format, format)
					w.Check(form.Verify([]byte("data"), signature))
				}
			}
			w.Run("ssh", w.StartSSHD("node1").Args("true")...)
			w.prompts(1)
		})
	}
}

func verifies(public crypto.PublicKey, digest, signature []byte, opts crypto.SignerOpts) bool {
	switch public := public.(type) {
	case *ecdsa.PublicKey:
		return ecdsa.VerifyASN1(public, digest, signature)
	case ed25519.PublicKey:
		return ed25519.Verify(public, digest, signature)
	case *rsa.PublicKey:
		if pss, ok := opts.(*rsa.PSSOptions); ok {
			return rsa.VerifyPSS(public, pss.Hash, digest, signature, pss) == nil
		}
		return rsa.VerifyPKCS1v15(public, opts.HashFunc(), digest, signature) == nil
	}
	return false
}

func TestBadRequestsAreRefusedBeforeAnyPrompt(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	rsaKey := w.NewKey(w.card, 0x9a, virtualkey.Key{Signer: virtualkey.NewSigner(virtualkey.RSA2048)})
	unmarked := w.NewKey(w.card, 0x9c, virtualkey.Key{})
	second := w.NewKey(w.card, 0x9d, virtualkey.Key{})
	w.card.SetCertificate(unmarked.ID, nil, false)
	w.card.SetCertificate(second.ID, w.Marker("a", "teleport"), false)
	client := w.serve().GRPC()
	for _, c := range []struct {
		key    testbed.Slot
		change func(*pb.SignRequest)
		code   codes.Code
		words  string
	}{
		{w.key, func(r *pb.SignRequest) { r.KeyRef = nil }, codes.InvalidArgument, "key reference"},
		{w.key, func(r *pb.SignRequest) { r.KeyRef.SlotKey = 0 }, codes.InvalidArgument, "unknown slot"},
		{w.key, func(r *pb.SignRequest) { r.KeyRef.SlotKey = 77 }, codes.InvalidArgument, "unknown slot 77"},
		{w.key, func(r *pb.SignRequest) { r.KeyRef.SerialNumber = 0 }, codes.InvalidArgument, "serial"},
		{w.key, func(r *pb.SignRequest) { r.KeyRef.PublicKeyDer = nil }, codes.InvalidArgument, "public key"},
		{w.key, func(r *pb.SignRequest) { r.Digest = nil }, codes.InvalidArgument, "digest is empty"},
		{w.key, func(r *pb.SignRequest) { r.Digest = r.Digest[:5] }, codes.InvalidArgument, "5 bytes"},
		{w.key, func(r *pb.SignRequest) { r.Hash = 0 }, codes.InvalidArgument, "hash"},
		{w.key, func(r *pb.SignRequest) { r.SaltLength = 32 }, codes.InvalidArgument, "only RSA"},
		{w.key, func(r *pb.SignRequest) { r.KeyInfo.PinCacheTtl = durationpb.New(time.Hour + 1) }, codes.InvalidArgument, "1h"},
		{w.key, func(r *pb.SignRequest) { r.KeyInfo.PinCacheTtl = durationpb.New(-1) }, codes.InvalidArgument, "TTL"},
		{w.key, func(r *pb.SignRequest) { r.KeyRef.PublicKeyDer = second.Request(0).KeyRef.PublicKeyDer }, codes.FailedPrecondition, "does not hold the requested public key"},
		{w.key, func(r *pb.SignRequest) { r.Command = string(make([]byte, 300<<10)) }, codes.ResourceExhausted, "larger than max"},
		{rsaKey, func(r *pb.SignRequest) { r.SaltLength = 1 << 31 }, codes.InvalidArgument, "salt length"},
		{rsaKey, func(r *pb.SignRequest) { r.SaltLength, r.Hash = 8, pb.Hash_HASH_NONE }, codes.InvalidArgument, "needs a hash"},
		{rsaKey, func(r *pb.SignRequest) { r.Digest, r.Hash = make([]byte, 250), pb.Hash_HASH_NONE }, codes.InvalidArgument, "too long"},
		{unmarked, func(*pb.SignRequest) {}, codes.PermissionDenied, "hwagent setup --mark-only --slot 9c"},
		{second, func(*pb.SignRequest) {}, codes.PermissionDenied, "not marked"},
	} {
		request := c.key.Request(ttl)
		c.change(request)
		_, err := client.Sign(t.Context(), request)
		w.refused(err, c.code, c.words)
	}
	w.fails(w.signSSH(unmarked.SSH()))
	w.Lacks(w.list(), "9c", "9d")
	w.prompts(0)
	equal(t, "signatures", count(w.card.Log(), virtualkey.Command.IsSignature), 0)

	request := w.key.Request(0)
	request.KeyInfo = nil
	_, err := client.Sign(t.Context(), request)
	w.Check(err)
}

func TestCorruptedRequestsDoNoHarm(t *testing.T) {
	w := running(t)
	client := w.GRPC()
	random := mathrand.New(mathrand.NewPCG(1, 2))
	valid, err := proto.Marshal(w.key.Request(ttl))
	w.Check(err)
	refused := 0
	for range 500 {
		corrupted := append([]byte(nil), valid...)
		request := new(pb.SignRequest)
		for range 1 + random.IntN(3) {
			corrupted[random.IntN(len(corrupted))] = byte(random.IntN(256))
		}
		if proto.Unmarshal(corrupted, request) != nil {
			continue
		}
		// A request with a changed serial would wait for that card.
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		_, err := client.Sign(ctx, request)
		cancel()
		if status.Code(err) == codes.Internal || status.Code(err) == codes.Unavailable {
			t.Fatalf("%v: %v", request, err)
		}
		if err != nil && status.Code(err) != codes.DeadlineExceeded {
			refused++
		}
	}
	equal(t, "the agent refused some requests before their deadline", refused > 0, true)
	w.Check(w.sign(ttl))
}

func TestWrongPolicyHintsAreIgnored(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	noPIN := w.NewKey(w.card, 0x9a, virtualkey.Key{PIN: virtualkey.PINNever})
	w.serve()
	for prompts, key := range []testbed.Slot{noPIN, w.key} {
		request := key.Request(ttl)
		request.KeyInfo.PinRequired, request.KeyInfo.TouchRequired = !request.KeyInfo.PinRequired, true
		_, err := w.GRPC().Sign(t.Context(), request)
		w.Check(err)
		w.prompts(prompts)
	}
	w.Lacks(w.agent.Output.String(), "Touch your")
}
