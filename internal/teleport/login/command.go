package login

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/exec"
	"slices"
	"time"

	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/terminal"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/tsh"
	"hwagent/internal/teleport/tshcall"
)

// Run runs `tsh login` with the user's own arguments and environment. Without
// arguments, it logs in again to the current proxy of the tsh home.
func Run(ctx context.Context, folder sshsetup.Folder, state sshsetup.State, home string, args []string) error {
	if err := folder.CheckOwner(); err != nil {
		return err
	}
	program, err := tsh.Find(ctx, state.Settings, home)
	if err != nil {
		return err
	}
	ctx, stop := untilSuspended(ctx)
	defer stop()
	call := tshcall.Parse(args)
	given := cmp.Or(call.Proxy, os.Getenv("TELEPORT_PROXY"))
	proxy := cmp.Or(given, program.CurrentProxy())
	r := Request{Folder: folder, Settings: state.Settings, Cluster: findRoot(proxy, home, state.Clusters)}
	if r.Cluster.Proxy == "" && len(args) == 0 {
		return errors.New("there is no current cluster to log in to\n" +
			"name the proxy, as for tsh: hwagent login --proxy=teleport.example.com")
	}
	// With a valid login, tsh keeps its certificate until it has a new one, so no ssh needs to wait.
	if r.Cluster.CheckName() == nil && !r.State().Valid {
		lock := newLoginLock(folder, r.Cluster.ProxyHost())
		lock.tryAcquire()
		defer lock.release()
		go r.releaseOnceValid(ctx, lock)
	}

	console, _ := terminal.OpenConsole()
	if console != nil {
		defer console.Close()
	}
	in := newInteraction(ctx, r, console)
	defer in.close()
	in.stdout = os.Stdout
	in.stderr = os.Stderr

	user := r.State().User
	namesUser := call.User != "" || os.Getenv("TELEPORT_USER") != ""
	newCommand := func() *exec.Cmd {
		login := []string{"login"}
		switch {
		case len(args) == 0 && given == "" && !namesUser:
			return r.loginCommand(ctx, program, user)
		case proxy != "" || r.Cluster.Proxy == "": // tsh already knows the proxy, or hwagent has none to add.
		case namesUser:
			login = append(login, "--proxy="+r.Cluster.Proxy)
		default:
			login = append(login, r.flags(user)...)
		}
		return program.UserCommand(ctx, append(login, args...)...)
	}
	if err := in.logIn(ctx, newCommand); err != nil {
		return err
	}
	r.Cluster.Proxy = program.CurrentProxy()
	if in.pin == nil {
		in.askForUncachedPIN(ctx, r.State())
	}
	in.cachePIN(ctx, r.State())
	r.clearDismissals()
	return nil
}

// releaseOnceValid releases the lock shortly after the login has become valid. That lets ssh connect while
// tsh waits for the review of an access request, which can take hours. Usually tsh exits within the pause,
// so the PIN is cached before any ssh needs it.
func (r Request) releaseOnceValid(ctx context.Context, lock *loginLock) {
	const pause = 2 * time.Second
	r.awaitValid(ctx)
	if clock.Sleep(ctx, pause) == nil {
		lock.release()
	}
}

// findRoot returns the remembered root cluster behind a proxy, or else a new one. proxy is "" after a logout,
// when tsh has no current proxy. If only one root is remembered, findRoot then returns that one.
func findRoot(proxy, home string, remembered []teleport.Cluster) teleport.Cluster {
	wanted := teleport.Cluster{Proxy: proxy, Home: home}
	roots := slices.DeleteFunc(slices.Clone(remembered), func(c teleport.Cluster) bool {
		return c.IsLeaf() || c.Home != home || (proxy != "" && c.ProxyHost() != wanted.ProxyHost())
	})
	if len(roots) == 1 {
		return roots[0]
	}
	wanted.Name = wanted.ProxyHost()
	profile := tsh.Program{Home: home}.Profile(wanted.Name)
	wanted.Proxy = cmp.Or(profile.Address, proxy)
	return wanted
}
