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

// ResolvingVariable turns `hwagent route` off in the ssh that is asked.
const ResolvingVariable = "HWAGENT_ASKING_SSH"

// IsResolving reports whether this process was started for a question of ours to ssh.
func IsResolving() bool { return os.Getenv(ResolvingVariable) != "" }

// ErrNoSSH means that there is nobody to ask, as on a machine that only has tsh.
var ErrNoSSH = errors.New("ssh cannot be run")

// An sshProgram is the one that is asked.
type sshProgram struct {
	path string
	env  []string
}

// sshLike has the caller's own program, which may be newer than the one in PATH, and its variables.
func sshLike(caller peer.Process) sshProgram {
	return sshProgram{cmp.Or(programs.Find(caller.Program), programs.Find("ssh"), "ssh"), caller.Inherited()}
}

// Resolve runs `ssh -G` and returns the configuration that ssh would use for a call if hwagent were
// not installed. This runs the user's Match exec commands. caller is the ssh that is connecting, or empty.
func Resolve(ctx context.Context, caller peer.Process, call openssh.Call) (ResolvedConfig, error) {
	printed, err := runSSH(ctx, sshLike(caller), call)
	return parseResolved(printed), err
}

// WithRouteNone adds "ProxyCommand none" or "ProxyJump none" from the text, because `ssh -G` shows neither.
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
	_, err := runSSH(ctx, sshLike(peer.Process{}), call)
	return err
}

// runSSH asks twice about a name that has no address. Two settings make even `ssh -G` fail for that.
func runSSH(ctx context.Context, ssh sshProgram, call openssh.Call) (string, error) {
	printed, err := runOnce(ctx, ssh, call.ResolveArgs())
	if err != nil && strings.Contains(err.Error(), "Could not resolve host") {
		lenient := []string{"-o", "CanonicalizePermittedCNAMEs=none", "-o", "CanonicalizeFallbackLocal=yes"}
		return runOnce(ctx, ssh, append(lenient, call.ResolveArgs()...))
	}
	return printed, err
}

func runOnce(ctx context.Context, ssh sshProgram, question []string) (string, error) {
	cmd := exec.CommandContext(ctx, ssh.path, append([]string{"-G"}, question...)...)
	cmd.Env = append(slices.Clone(ssh.env), ResolvingVariable+"=yes")
	cmd.WaitDelay = 100 * time.Millisecond // a Match exec may leave a program behind, which keeps the pipes open
	printed, err := cmd.Output()
	if errors.Is(err, exec.ErrWaitDelay) {
		err = nil
	}
	if failed, ok := errors.AsType[*exec.ExitError](err); ok && len(failed.Stderr) > 0 {
		return "", errors.New(text.Clean(firstComplaint(string(failed.Stderr))))
	}
	if err != nil && cmd.Process == nil && ctx.Err() == nil {
		return "", fmt.Errorf("%w: %w", ErrNoSSH, err)
	}
	if err != nil {
		return "", fmt.Errorf("ssh -G: %w", err)
	}
	return string(printed), nil
}

func firstComplaint(stderr string) string {
	for complaint := range strings.Lines(stderr) {
		if !strings.HasPrefix(complaint, "Pseudo-terminal") {
			return strings.TrimSpace(complaint)
		}
	}
	return strings.TrimSpace(stderr)
}
