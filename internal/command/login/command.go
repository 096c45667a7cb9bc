package login

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"

	"hwagent/internal/platform/terminal"
	"hwagent/internal/sshconfig"
	"hwagent/internal/tsh"
	"hwagent/internal/tshcall"
)

// Run runs `tsh login` with the person's own arguments and variables. With
// none, it renews the current login of the tsh home.
func Run(ctx context.Context, folder sshconfig.Folder, state sshconfig.State, home string, args []string) error {
	if err := folder.CheckOwner(); err != nil {
		return err
	}
	program, err := tsh.Find(ctx, state.Settings, home)
	if err != nil {
		return err
	}
	ctx, stop := untilSuspended(ctx)
	defer stop()
	given := cmp.Or(tshcall.Parse(args).Proxy, os.Getenv("TELEPORT_PROXY"))
	proxy := cmp.Or(given, program.CurrentProxy())
	r := Request{Folder: folder, Settings: state.Settings, Cluster: rootAt(proxy, home, state.Clusters)}
	if r.Cluster.Proxy == "" && len(args) == 0 {
		return errors.New("there is no current login to renew\nname the proxy, as for tsh: hwagent login --proxy=teleport.example.com")
	}
	if r.Cluster.CheckName() == nil {
		lock := newLoginLock(folder, r.Cluster.ProxyHost())
		lock.takeIfFree()
		defer lock.release()
	}

	console, _ := terminal.OpenConsole()
	if console != nil {
		defer console.Close()
	}
	d := newDialogue(ctx, r, console, os.Stdout)
	defer d.close()
	d.out = os.Stdout
	cmd := program.AsTyped(ctx, append([]string{"login"}, args...)...)
	if len(args) == 0 && given == "" && os.Getenv("TELEPORT_USER") == "" {
		cmd = r.loginCommand(ctx, program, r.State().User)
	}
	if err := d.logIn(ctx, cmd); err != nil {
		return err
	}
	r.Cluster.Proxy = program.CurrentProxy()
	d.keepPIN(ctx, r.State())
	r.forgetDismissal()
	return nil
}

// rootAt returns what is remembered of the cluster at a proxy. After a logout, tsh has no
// current proxy. Then it is the only cluster that is remembered.
func rootAt(proxy, home string, remembered []sshconfig.Cluster) sshconfig.Cluster {
	wanted := sshconfig.Cluster{Proxy: proxy, Home: home}
	roots := slices.DeleteFunc(slices.Clone(remembered), func(c sshconfig.Cluster) bool {
		return c.IsLeaf() || c.Home != home || (proxy != "" && c.ProxyHost() != wanted.ProxyHost())
	})
	if len(roots) == 1 {
		return roots[0]
	}
	wanted.Name = wanted.ProxyHost()
	wanted.Proxy = cmp.Or(tsh.Program{Home: home}.Profile(wanted.Name).Address, proxy)
	return wanted
}
