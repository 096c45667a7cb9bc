package login

import (
	"context"
	"errors"
	"fmt"
	"os"

	"hwagent/internal/platform/terminal"
	"hwagent/internal/teleport/tsh"
	"hwagent/internal/text"
)

// tsh login keeps a login that has not expired, so one that the cluster refuses can only be replaced
// after a logout. The refusal is not authenticated: anything at the proxy's address can send it.
// That is why only the user may decide to log out.

var errRefused = errors.New("the proxy refuses your login, although it has not expired\n" +
	"hwagent: if this keeps happening on a network that you trust, log out and in again; " + logoutCost)

const logoutCost = "a logout also drops your approved access requests, kubeconfig entries and database profiles"

// logOutIfConfirmed asks on the terminal, and runs tsh logout if the user agrees.
func (r Request) logOutIfConfirmed(ctx context.Context, program tsh.Program, user string) error {
	t, err := claimTerminal(ctx)
	if err != nil {
		return errRefused
	}
	question := fmt.Sprintf("hwagent: %s refuses your login, although it has not expired.\n"+
		"A new login needs a logout first, and %s.\nLog out now?", r.Cluster.Name, logoutCost)
	isConfirmed, _ := t.Confirm(ctx, question)
	t.Close()
	if !isConfirmed {
		return errors.New("the proxy refuses your login, and you have not logged out")
	}
	output, err := program.Command(ctx, r.logoutArgs(user)...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("tsh logout failed: %s", text.Clean(tsh.ErrorMessage(string(output))))
	}
	return nil
}

// logoutArgs names the proxy and the user, so that tsh keeps the profile and all other logins.
func (r Request) logoutArgs(user string) []string {
	return []string{"logout", "--proxy=" + r.Cluster.Proxy, "--user=" + user}
}

// claimTerminal returns this process's terminal. It fails if another program would get some of the keys.
func claimTerminal(ctx context.Context) (*terminal.Terminal, error) {
	terminal.AllowRepair()
	t, err := terminal.Of(os.Getpid())
	if err != nil { // The terminal may belong to another user, as after su.
		t, err = terminal.Controlling()
	}
	if err != nil {
		return nil, err
	}
	if err := t.ClaimOnceSettled(ctx); err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}
