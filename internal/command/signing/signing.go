// Package signing lets git sign commits with the key of a login.
package signing

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"hwagent/certs"
	"hwagent/internal/files"
	"hwagent/internal/platform/socket"
)

// CurrentKey returns that of the current login with a hardware key, as ssh-add lists it, or "".
func CurrentKey(logins []certs.Login) string {
	for _, l := range logins { // the current profile's come first
		if l.Hardware != nil && !l.Superseded {
			key := bytes.TrimSpace(ssh.MarshalAuthorizedKey(newest(logins, l).Certificate.Key))
			return fmt.Sprintf("%s YubiKey %d slot %02x", key, l.Hardware.Serial, l.Hardware.Slot)
		}
	}
	return ""
}

// newest passes over the certificates that a profile's earlier logins have left, which may be for another key.
func newest(logins []certs.Login, found certs.Login) certs.Login {
	for _, l := range logins {
		if l.Home == found.Home && l.Proxy == found.Proxy && l.User == found.User && l.Expires().After(found.Expires()) {
			found = l
		}
	}
	return found
}

// Keygen prepares ssh-keygen. It gets our agent for a signature with one of that agent's hardware keys,
// and else keeps the person's.
func Keygen(ctx context.Context, agentSocket string, args []string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "ssh-keygen", args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	if isOurs(ctx, agentSocket, signingKey(args)) {
		cmd.Env = append(os.Environ(), "SSH_AUTH_SOCK="+agentSocket)
	}
	return cmd
}

// signingKey returns what is in the public key's file, or "" if ssh-keygen is not to sign with one.
func signingKey(args []string) string {
	i := slices.Index(args, "-f")
	if !slices.Contains(args, "sign") || i < 0 || i+1 == len(args) {
		return ""
	}
	return files.Read(args[i+1])
}

// IsOfYubiKey goes by the comment that hwagent gives its keys.
func IsOfYubiKey(comment string) bool { return strings.HasPrefix(comment, "YubiKey ") }

func isOurs(ctx context.Context, agentSocket, keyFile string) bool {
	key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(keyFile))
	if err != nil {
		return false
	}
	conn, err := socket.DialAgent(ctx, agentSocket)
	if err != nil {
		return false
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	listed, _ := agent.NewClient(conn).List()
	isIt := func(k *agent.Key) bool { return IsOfYubiKey(k.Comment) && bytes.Equal(k.Blob, key.Marshal()) }
	return slices.ContainsFunc(listed, isIt)
}
