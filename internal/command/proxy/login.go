package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"hwagent/certs"
	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/terminal"
	"hwagent/internal/text"
	"hwagent/internal/tsh"
)

const (
	parentPoll = 50 * time.Millisecond
	// A login is ended this long before ssh's ConnectTimeout, while the shell does not have the terminal yet.
	timeoutMargin = 1500 * time.Millisecond
)

// A cutOffError says why a login was ended without the person's doing.
type cutOffError struct{ error }

// A login is what the tsh home has for the proxy's current user.
type login struct {
	user  string
	root  string // the cluster's
	valid bool

	accounts     []string // on the nodes, which its certificate admits; nil if there is none
	certificates string   // to tell it from the next one
	isRefused    bool     // by the cluster, though it has not expired
}

func (c *connection) readLogin() login {
	all, _ := certs.NewStore(c.Cluster.Home).Logins()
	current := slices.DeleteFunc(all, func(l certs.Login) bool {
		hasProfile := l.ProxyAddr != ""
		return l.Proxy != c.Cluster.ProxyHost() || l.Superseded || !hasProfile
	})
	if len(current) == 0 {
		return login{user: cmp.Or(c.profile().User, c.Cluster.User)}
	}
	found := login{user: current[0].User}
	newest := slices.MaxFunc(current, func(a, b certs.Login) int { return a.Expires().Compare(b.Expires()) })
	found.accounts = slices.DeleteFunc(append([]string{}, newest.Certificate.ValidPrincipals...), isTeleportsOwn)
	for _, l := range current {
		if !l.Expired() {
			found.certificates += string(l.Blob)
		}
	}
	found.isRefused = found.certificates != "" && found.certificates == c.refused
	found.valid = found.certificates != "" && !found.isRefused
	for _, cluster := range certs.Clusters(current) {
		if cluster.Name == c.Cluster.Name {
			found.root = cluster.Root
		}
	}
	return found
}

func isTeleportsOwn(principal string) bool { return strings.HasPrefix(principal, "-teleport-") }

func (c *connection) profile() tsh.Profile {
	return tsh.Program{Home: c.Cluster.Home}.Profile(c.Cluster.ProxyHost())
}

// ensureLogin returns a valid login. tsh cannot renew one by itself here: it would
// ask for the PIN on standard input, which is ssh's pipe.
func (c *connection) ensureLogin(ctx context.Context, turn *turn, found login) (login, error) {
	defer turn.end()
	// tsh overwrites its files in place, so they do not count while it runs.
	if found.valid && !turn.isTaken() {
		return found, nil
	}
	ctx, stop := c.whileSSHWaits(ctx)
	defer stop()
	other, err := turn.await(ctx)
	l := c.readLogin()
	if l.valid && err == nil {
		return l, nil
	}
	if err == nil {
		err = c.logIn(ctx, turn, other, l)
	}
	l = c.readLogin()
	if l.valid && ctx.Err() == nil {
		return l, nil
	}
	if err == nil {
		err = errors.New("tsh login has left no valid login")
	}
	return l, c.explain(err, ctx.Err() != nil, l.user)
}

// logIn runs tsh login, unless the one that we have waited for had as good a chance.
func (c *connection) logIn(ctx context.Context, turn *turn, other attempt, old login) error {
	console, err := terminal.OpenConsole()
	hasTerminal := err == nil
	if hasTerminal {
		defer console.Close()
	}
	if other == onTerminal || (other == withoutTerminal && !hasTerminal) {
		return errors.New("the tsh login that another ssh had started was cancelled, or has failed")
	}
	program, err := c.findTsh(ctx)
	if err != nil {
		return err
	}
	turn.announce(hasTerminal)

	// Single sign-on needs no terminal, so tsh may try without one.
	cmd := program.Command(ctx, c.loginArgs(old.user)...)
	cmd.Env = append(cmd.Env, "TELEPORT_RELAY="+c.profile().Relay) // or the login clears it
	defer program.KeepCurrentProxy(c.Cluster.ProxyHost())()
	cmd.Stdout, cmd.Stderr = os.Stderr, os.Stderr
	if hasTerminal {
		cmd.Stdin, cmd.Stdout, cmd.Stderr = console.In, console.Out, console.Out
		watching, stop := context.WithCancel(ctx)
		defer stop()
		go c.giveWay(watching, turn, console)
	}
	why := "your login to " + c.Cluster.Name + " has ended"
	if old.isRefused {
		why = c.Cluster.Name + " refuses your login"
		// With a login that has not expired, tsh login only prints it. This logout keeps the profile.
		_ = program.Command(ctx, "logout", "--proxy="+c.Cluster.Proxy, "--user="+old.user).Run()
	}
	fmt.Fprintf(cmd.Stderr, "hwagent: %s, so tsh login runs now\n", why)
	err = cmd.Run()
	if err != nil && hasTerminal {
		// A person who has pressed Ctrl-C or Ctrl-Z is not typing.
		if _, isCutOff := errors.AsType[cutOffError](context.Cause(ctx)); isCutOff {
			fmt.Fprint(console.Out, "\a\n\nhwagent: STOP TYPING: tsh no longer reads what you type\n\n")
			console.DiscardTyping(timeoutMargin / 2)
		}
		console.Restore()
	}
	if err != nil && !wasInterrupted(ctx) {
		return fmt.Errorf("tsh login has failed: %w", err)
	}
	return context.Cause(ctx)
}

// giveWay ends the turn if a login appears while our tsh waits at one and the same prompt. That login
// is from elsewhere, and a forgotten prompt should hold up nobody who has it.
func (c *connection) giveWay(ctx context.Context, turn *turn, console *terminal.Console) {
	const settle = 500 * time.Millisecond // for the other tsh to write all of it
	var lastWithout time.Time             // the last look, during this prompt, that found no login
	for clock.Sleep(ctx, parentPoll) == nil {
		switch {
		case !console.HidesTyping():
			lastWithout = time.Time{}
		case !c.readLogin().valid:
			lastWithout = time.Now()
		case !lastWithout.IsZero() && time.Since(lastWithout) > settle:
			turn.end()
			return
		}
	}
}

// loginArgs names the user only if tsh has forgotten them. Under single sign-on, tsh warns of that flag.
func (c *connection) loginArgs(user string) []string {
	args := []string{"login", "--proxy=" + c.Cluster.Proxy}
	if c.profile().User != user {
		args = append(args, "--user="+user)
	}
	return args
}

// whileSSHWaits ends when ssh does, or is about to. A login that outlived it would read
// from the terminal beside the shell. Ctrl-Z ends it too: after fg, tsh would show the PIN.
func (c *connection) whileSSHWaits(ctx context.Context) (context.Context, func()) {
	ctx, stop := untilSuspended(ctx)
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		timeout := c.host.Answer.ConnectTimeout
		for clock.Sleep(ctx, parentPoll) == nil {
			// Ctrl-C ends ssh too, and is given the time to reach us first.
			if hasEnded(c.parent) && clock.Sleep(ctx, parentPoll) == nil {
				cancel(cutOffError{errors.New("ssh has ended")})
			}
			if timeout > 0 && time.Since(c.started) > max(timeout/2, timeout-timeoutMargin) {
				cancel(cutOffError{fmt.Errorf("ssh's ConnectTimeout gives the login only %s", text.Duration(timeout))})
			}
		}
	}()
	return ctx, func() {
		cancel(nil)
		stop()
	}
}

// explain ends with the command to run.
func (c *connection) explain(err error, interrupted bool, user string) error {
	command := []string{"tsh"}
	for _, arg := range c.loginArgs(user) {
		command = append(command, text.ShellWord(arg))
	}
	if _, isCutOff := errors.AsType[cutOffError](err); interrupted && !isCutOff {
		err = errors.New("the login was cancelled")
	}
	return fmt.Errorf("not logged in to %s: %w\nhwagent: run: %s", c.Cluster.Name, err, strings.Join(command, " "))
}
