package gitsign

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"hwagent/certs"
	"hwagent/internal/control"
	"hwagent/internal/files"
	"hwagent/internal/platform/socket"
	"hwagent/pivagent"
)

// Keygen returns the ssh-keygen command to run with args. If it is to sign with a hardware key that hwagent
// lists, its SSH_AUTH_SOCK points at hwagent. Otherwise it keeps the user's agent. If the key is on a YubiKey
// and neither agent has it, Keygen returns the reason, because ssh-keygen would only say that it has found no
// private key.
func Keygen(ctx context.Context, agentSocket string, logins []certs.Login, args []string) (*exec.Cmd, error) {
	cmd := exec.CommandContext(ctx, "ssh-keygen", args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	key, comment, ok := signingKey(args)
	if !ok {
		return cmd, nil
	}

	listed, agentErr := findInAgent(ctx, agentSocket, key)
	if listed != nil && IsYubiKeyComment(listed.Comment) {
		cmd.Env = append(os.Environ(), "SSH_AUTH_SOCK="+agentSocket)
		return cmd, nil
	}
	serial, isHardware := serialOf(key, comment, logins)
	if !isHardware {
		return cmd, nil
	}
	if authSock := os.Getenv("SSH_AUTH_SOCK"); authSock != agentSocket {
		listed, _ = findInAgent(ctx, authSock, key) // A forwarded agent may have the key.
	}
	switch {
	case listed != nil:
		return cmd, nil
	case agentErr != nil:
		return nil, agentErr
	}
	return nil, whyNotListed(ctx, agentSocket, serial)
}

// signingKey reads the public key that ssh-keygen is to sign with. It reports false if there is none.
func signingKey(args []string) (key ssh.PublicKey, comment string, ok bool) {
	i := slices.Index(args, "-f")
	if !slices.Contains(args, "sign") || i < 0 || i+1 == len(args) {
		return nil, "", false
	}
	key, comment, _, _, err := ssh.ParseAuthorizedKey([]byte(files.Read(args[i+1])))
	return key, comment, err == nil
}

// findInAgent returns an agent's entry for a key, or nil if the agent does not list it.
func findInAgent(ctx context.Context, agentSocket string, key ssh.PublicKey) (*agent.Key, error) {
	if err := control.Client(agentSocket).Ping(ctx); err != nil {
		return nil, err
	}
	conn, err := socket.DialAgent(ctx, agentSocket)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	entries, err := agent.NewClient(conn).List()
	for _, entry := range entries {
		if bytes.Equal(entry.Blob, key.Marshal()) {
			return entry, nil
		}
	}
	return nil, err
}

// serialOf returns the serial of the YubiKey that holds a key, if a login or the key's comment names one.
func serialOf(key ssh.PublicKey, comment string, logins []certs.Login) (serial uint32, ok bool) {
	for _, login := range logins {
		if login.Hardware != nil && bytes.Equal(login.KeyBlob, key.Marshal()) {
			return login.Hardware.Serial, true
		}
	}
	var slot uint8
	_, err := fmt.Sscanf(comment, commentFormat, &serial, &slot)
	return serial, err == nil
}

// whyNotListed asks the agent why it does not list a key of the YubiKey with this serial.
func whyNotListed(ctx context.Context, agentSocket string, serial uint32) error {
	status, err := control.Client(agentSocket).Status(ctx)
	// A card that cannot be read may not have reported its serial number.
	mayBeTheCard := func(card pivagent.CardStatus) bool { return card.Serial == serial || card.Error != "" }
	switch {
	case err != nil:
		return err
	case status.Locked:
		return pivagent.ErrLocked
	case status.ServiceError != "":
		return errors.New(status.ServiceError + "\nsee: hwagent doctor")
	case !slices.ContainsFunc(status.Cards, mayBeTheCard):
		return fmt.Errorf("YubiKey %d is not plugged in\nplug it in, and try again", serial)
	}
	return fmt.Errorf("the signing key is not available on YubiKey %d\nsee: hwagent doctor", serial)
}
