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

// Run runs `tsh login` with the user's own arguments and variables. Without
// arguments, it renews the current login of the tsh home.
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
	r := Request{Folder: folder, Settings: state.Settings, Cluster: rootAt(proxy, home, state.Clusters)}
	if r.Cluster.Proxy == "" && len(args) == 0 {
		return errors.New("there is no current login to renew\nname the proxy, as for tsh: hwagent login --proxy=teleport.example.com")
	}
	// With a valid login, tsh keeps its certificate until it has a new one, so no ssh needs to wait.
	if r.Cluster.CheckName() == nil && !r.State().Valid {
		lock := newLoginLock(folder, r.Cluster.ProxyHost())
		lock.takeIfFree()
		defer lock.release()
		go r.releaseOnceValid(ctx, lock)
	}

	console, _ := terminal.OpenConsole()
	if console != nil {
		defer console.Close()
	}
	d := newDialogue(ctx, r, console)
	defer d.close()
	d.stdout, d.stderr = os.Stdout, os.Stderr

	user := r.State().User
	namesUser := call.User != "" || os.Getenv("TELEPORT_USER") != ""
	newCommand := func() *exec.Cmd {
		login := []string{"login"}
		switch {
		case len(args) == 0 && given == "" && !namesUser:
			return r.loginCommand(ctx, program, user)
		case proxy != "" || r.Cluster.Proxy == "": // Either tsh knows the proxy, or we do not know it either.
		case namesUser:
			login = append(login, "--proxy="+r.Cluster.Proxy)
		default:
			login = append(login, r.flags(user)...)
		}
		return program.AsTyped(ctx, append(login, args...)...)
	}
	if err := d.logIn(ctx, newCommand); err != nil {
		return err
	}
	r.Cluster.Proxy = program.CurrentProxy()
	if d.pin == nil {
		d.askForUncachedPIN(ctx, r.State())
	}
	d.keepPIN(ctx, r.State())
	r.forgetDismissal()
	return nil
}

// releaseOnceValid lets ssh connect while tsh goes on to wait for a reviewer, which can take hours.
// Usually tsh ends within the pause, and the PIN is cached before any ssh needs it.
func (r Request) releaseOnceValid(ctx context.Context, lock *loginLock) {
	const pause = 2 * time.Second
	r.awaitValid(ctx)
	if clock.Sleep(ctx, pause) == nil {
		lock.release()
	}
}

// rootAt returns what is remembered of the cluster at a proxy. After a logout, tsh has no
// current proxy. Then it is the only cluster that is remembered.
func rootAt(proxy, home string, remembered []teleport.Cluster) teleport.Cluster {
	wanted := teleport.Cluster{Proxy: proxy, Home: home}
	roots := slices.DeleteFunc(slices.Clone(remembered), func(c teleport.Cluster) bool {
		return c.IsLeaf() || c.Home != home || (proxy != "" && c.ProxyHost() != wanted.ProxyHost())
	})
	if len(roots) == 1 {
		return roots[0]
	}
	wanted.Name = wanted.ProxyHost()
	wanted.Proxy = cmp.Or(tsh.Program{Home: home}.Profile(wanted.Name).Address, proxy)
	return wanted
}
