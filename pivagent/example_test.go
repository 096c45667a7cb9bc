package pivagent_test

import (
	"context"
	"crypto"
	"crypto/sha256"
	"fmt"
	"log"
	"os"

	"github.com/awnumar/memguard"
	"golang.org/x/crypto/ssh"
	"golang.org/x/term"

	"hwagent/certs"
	"hwagent/pivagent"
)

// console prompts on the program's own terminal. A long-running program must also close its prompt
// when the context is done.
type console struct{}

func (console) PIN(_ context.Context, _ int, text, problem string) (*memguard.LockedBuffer, error) {
	fmt.Printf("%s\n%s\nPIN: ", text, problem)
	pin, err := term.ReadPassword(int(os.Stdin.Fd()))
	fmt.Println()
	if err != nil {
		return nil, err
	}
	return memguard.NewBufferFromBytes(pin), nil // This wipes pin.
}

func (console) Confirm(context.Context, int, string) (bool, error) { return false, nil }

func (console) Notify(_ int, title, _ string) (dismiss func()) {
	fmt.Println(title)
	return func() {}
}

// A program signs a message with the ECDSA or RSA key of your current Teleport login.
func Example() {
	agent, err := pivagent.New(pivagent.Config{Prompter: console{}, Homes: certs.DefaultHomes()})
	if err != nil {
		log.Fatal(err)
	}
	defer agent.Close() // logs the card out

	ctx := context.Background()
	identities := agent.Identities(ctx)
	if len(identities) == 0 {
		fmt.Println("found no YubiKey with a slot that is marked for Teleport")
		return
	}
	id := identities[0]
	key, ok := id.PublicKey.(ssh.CryptoPublicKey)
	if !ok {
		fmt.Println("cannot use a key of type", id.PublicKey.Type())
		return
	}

	digest := sha256.Sum256([]byte("release 1.2.3"))
	signature, err := agent.Sign(ctx, &pivagent.Request{
		Origin:    pivagent.Origin{Program: "sign-release", PID: os.Getpid(), Purpose: "release 1.2.3"},
		Serial:    id.Serial,
		Slot:      id.Slot,
		PublicKey: key.CryptoPublicKey(),
		Digest:    digest[:],
		Opts:      crypto.SHA256,
	})
	if err != nil {
		fmt.Printf("not signed (%s): %v\n", pivagent.OutcomeOf(err), err)
		return
	}
	fmt.Printf("signature: %x\n", signature)
}
