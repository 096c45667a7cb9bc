//go:build linux

// Command demo shows hwagent's main job on a virtual YubiKey. scripts/demo runs it.
package main

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"strings"
	"syscall"
	"time"

	"google.golang.org/grpc/status"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

const ttl = 15 * time.Minute

func step(title string) { fmt.Printf("\n== %s\n", title) }

func show(output string) {
	fmt.Println("   " + strings.ReplaceAll(strings.TrimSpace(output), "\n", "\n   "))
}

func main() { testbed.RunScript(demo) }

func demo(script *testbed.Script) {
	expect := func(holds bool, what string) {
		if !holds {
			script.Fatal("expected " + what)
		}
	}
	step("Building hwagent; starting a private pcscd, a virtual YubiKey, a tsh home and an sshd")
	b := testbed.New(script)
	card := b.NewCard(testbed.USB1, virtualkey.Config{Timings: virtualkey.Realistic})
	teleport := b.NewKey(card, 0x9e, virtualkey.Key{})
	private := b.NewKey(card, 0x9c, virtualkey.Key{})
	card.SetCertificate(private.ID, b.Marker("e-mail"), false)
	b.Login(teleport, testbed.Login{TTL: ttl})
	server := b.StartSSHD("node1")
	agent := b.Serve()
	show("Slot 9e holds the Teleport key. Slot 9c holds a key for e-mail, without Teleport's marker.")

	step("ssh-add -l")
	listed := b.Run("ssh-add", "-l")
	show(listed)
	expect(strings.Count(listed, "slot 9e") == 2 && !strings.Contains(listed, "slot 9c"), "slot 9e with and without its certificate, and no slot 9c")

	step("ssh node1, with OpenSSH")
	show(b.Run("ssh", server.Args("echo logged in as $USER")...))
	expect(strings.Contains(server.Log.String(), "-CERT"), "a login by certificate")
	show("sshd accepted the certificate. The PIN prompt said:")
	for _, d := range b.Person.Dialogs() {
		show("| " + strings.ReplaceAll(d.Text, "\n", "\n| "))
	}

	step("A signature through Teleport's own agent client, as tsh makes it")
	digest := sha256.Sum256([]byte("hello"))
	signature, err := b.Tsh(teleport, ttl).Sign(rand.Reader, digest[:], crypto.SHA256)
	b.Check(err)
	public, ok := teleport.Public().(*ecdsa.PublicKey)
	expect(ok && ecdsa.VerifyASN1(public, digest[:], signature), "a valid signature")
	show("The signature verifies.")

	step("Asking for the unmarked slot")
	err = b.GRPC().SignWith(context.Background(), private, ttl)
	expect(err != nil, "a refusal")
	show(status.Convert(err).Message())

	step("hwagent status")
	show(b.Run("hwagent", "status"))

	prompts := len(b.Person.Dialogs())
	expect(prompts == 1, "one PIN prompt")
	b.Check(agent.Process.Signal(syscall.SIGTERM))
	expect(agent.Status() == 0 && !card.Unlocked(), "a clean exit and a locked card")
	step(fmt.Sprintf("Done: ssh and tsh signed with one key behind %d PIN prompt, and slot 9c stayed hidden. Cleaning up.", prompts))
}
