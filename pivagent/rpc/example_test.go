package rpc_test

import (
	"context"
	"errors"
	"log"
	"net"
	"os"
	"os/signal"
	"path/filepath"

	"github.com/awnumar/memguard"

	"hwagent/pivagent"
	"hwagent/pivagent/rpc"
)

// touchOnly is a Prompter for keys that need no PIN. Package pivagent's example asks for one.
type touchOnly struct{}

func (touchOnly) PIN(context.Context, int, string, string) (*memguard.LockedBuffer, error) {
	return nil, errors.New("this agent serves only keys without a PIN")
}

func (touchOnly) Confirm(context.Context, int, string) (bool, error) { return false, nil }

func (touchOnly) Notify(_ int, title, _ string) (dismiss func()) {
	log.Print(title)
	return func() {}
}

// A program signs for tsh until it is interrupted.
func Example() {
	if err := serveTsh(); err != nil {
		log.Fatal(err)
	}
}

func serveTsh() error {
	agent, err := pivagent.New(pivagent.Config{Prompter: touchOnly{}})
	if err != nil {
		return err
	}
	defer agent.Close()
	server, err := rpc.NewServer(agent)
	if err != nil {
		return err
	}

	// This is where tsh looks. If the folder exists, it is another agent's or another user's.
	dir := filepath.Join(os.TempDir(), ".Teleport-PIV")
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	for name, content := range server.Files() {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			return err
		}
	}
	listener, err := net.Listen("unix", filepath.Join(dir, rpc.SocketName))
	if err != nil {
		return err
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	log.Print("signing for tsh")
	return server.Serve(ctx, listener)
}
