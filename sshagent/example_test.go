package sshagent_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/awnumar/memguard"

	"hwagent/certs"
	"hwagent/pivagent"
	"hwagent/sshagent"
)

// unattended is a Prompter for a job that runs without a user. The example in package pivagent has one that
// prompts.
type unattended struct{}

func (unattended) PIN(context.Context, int, string, string) (*memguard.LockedBuffer, error) {
	return nil, errors.New("nobody is there to type it")
}

func (unattended) Confirm(context.Context, int, string) (bool, error) { return false, nil }

func (unattended) Notify(int, string, string) (dismiss func()) { return func() {} }

// A program gives one command an SSH agent with the YubiKey's keys and your Teleport
// certificates, as in `with-yubikey ssh node uptime`.
func Example() {
	if len(os.Args) < 2 {
		log.Fatal("usage: with-yubikey COMMAND [ARGUMENT...]")
	}
	if err := runWithAgent(exec.Command(os.Args[1], os.Args[2:]...)); err != nil {
		log.Fatal(err)
	}
}

func runWithAgent(command *exec.Cmd) error {
	agent, err := pivagent.New(pivagent.Config{Prompter: unattended{}, Homes: certs.DefaultHomes()})
	if err != nil {
		return err
	}
	defer agent.Close()

	dir, err := os.MkdirTemp("", "agent") // Only this user can access it.
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	listener, err := net.Listen("unix", filepath.Join(dir, "ssh.sock"))
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() { served <- sshagent.NewServer(sshagent.Config{Agent: agent}).Serve(ctx, listener) }()

	command.Env = append(os.Environ(), fmt.Sprint("SSH_AUTH_SOCK=", listener.Addr()))
	command.Stdin, command.Stdout, command.Stderr = os.Stdin, os.Stdout, os.Stderr
	err = command.Run()
	stop()
	return errors.Join(err, <-served)
}
