package sshconfig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"hwagent/internal/openssh"
	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/programs"
	"hwagent/internal/text"
)

// ResolvingVariable is set for the `ssh -G` that hwagent runs. It turns `hwagent route` off in that ssh.
const ResolvingVariable = "HWAGENT_ASKING_SSH"

// IsResolving reports whether this process was started by an `ssh -G` that hwagent runs.
func IsResolving() bool { return os.Getenv(ResolvingVariable) != "" }

// ErrNoSSH means that ssh could not be started, as on a machine that only has tsh.
var ErrNoSSH = errors.New("ssh cannot be run")

// An sshProgram is an ssh executable and the environment in which to run it.
type sshProgram struct {
	path string
	env  []string
}

// sshFor returns the caller's own ssh, which may be newer than the one in PATH, with the caller's environment.
func sshFor(caller peer.Process) sshProgram {
	return sshProgram{cmp.Or(programs.Find(caller.Program), programs.Find("ssh"), "ssh"), caller.InheritedEnviron()}
}

// Resolve runs `ssh -G` and returns the configuration that ssh would use for a call if hwagent were
// not installed. This runs the user's Match exec commands. caller is the ssh that is connecting, or empty.
func Resolve(ctx context.Context, caller peer.Process, call openssh.Call) (ResolvedConfig, error) {
	printed, err := runSSH(ctx, sshFor(caller), call)
	return parseResolved(printed), err
}

// WithRouteNone adds "ProxyCommand none" or "ProxyJump none" from the files, because `ssh -G` shows neither.
func (c *Config) WithRouteNone(call openssh.Call, resolved ResolvedConfig) ResolvedConfig {
	isNone := func(s Setting) bool { return strings.EqualFold(s.Value(), noRoute) }
	routes := c.Settings([]string{call.Host, resolved.HostName}, "proxycommand", "proxyjump")
	if resolved.Route == (Route{}) && slices.ContainsFunc(routes, isNone) {
		resolved.Route.Command = noRoute
	}
	return resolved
}

// Check returns ssh's own error if it refuses the configuration of a call.
func Check(ctx context.Context, call openssh.Call) error {
	_, err := runSSH(ctx, sshFor(peer.Process{}), call)
	return err
}

// runSSH runs `ssh -G`. Two settings make even that fail for a name that does not resolve, so it then tries
// again with those settings overridden.
func runSSH(ctx context.Context, ssh sshProgram, call openssh.Call) (string, error) {
	printed, err := runOnce(ctx, ssh, call.ResolveArgs())
	if err != nil && strings.Contains(err.Error(), "Could not resolve host") {
		lenient := []string{"-o", "CanonicalizePermittedCNAMEs=none", "-o", "CanonicalizeFallbackLocal=yes"}
		return runOnce(ctx, ssh, append(lenient, call.ResolveArgs()...))
	}
	return printed, err
}

func runOnce(ctx context.Context, ssh sshProgram, args []string) (string, error) {
	cmd := exec.CommandContext(ctx, ssh.path, append([]string{"-G"}, args...)...)
	cmd.Env = append(slices.Clone(ssh.env), ResolvingVariable+"=yes")
	cmd.WaitDelay = 100 * time.Millisecond // A Match exec may leave a process behind that keeps the pipes open.
	printed, err := cmd.Output()
	if errors.Is(err, exec.ErrWaitDelay) {
		err = nil
	}
	if failed, ok := errors.AsType[*exec.ExitError](err); ok && len(failed.Stderr) > 0 {
		return "", errors.New(text.Clean(firstErrorLine(string(failed.Stderr))))
	}
	if err != nil && cmd.Process == nil && ctx.Err() == nil {
		return "", fmt.Errorf("%w: %w", ErrNoSSH, err)
	}
	if err != nil {
		return "", fmt.Errorf("ssh -G: %w", err)
	}
	return string(printed), nil
}

// firstErrorLine returns the first line of ssh's standard error that is not its warning about a pseudo-terminal.
func firstErrorLine(stderr string) string {
	for line := range strings.Lines(stderr) {
		if !strings.HasPrefix(line, "Pseudo-terminal") {
			return strings.TrimSpace(line)
		}
	}
	return strings.TrimSpace(stderr)
}
