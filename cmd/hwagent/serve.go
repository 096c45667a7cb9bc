package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/coreos/go-systemd/v22/activation"
	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"hwagent/internal/control"
	"hwagent/internal/platform/away"
	"hwagent/internal/platform/harden"
	"hwagent/internal/platform/socket"
	"hwagent/internal/prompt"
	"hwagent/pivagent"
	"hwagent/pivagent/rpc"
	"hwagent/sshagent"
)

func serveCommand() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:        "serve",
		Short:      "Run the agent in the foreground",
		SuggestFor: []string{"start", "run"},
		Long: `Run the agent in the foreground, with one socket for tsh and one for ssh.
Each flag can also be set as HWAGENT_<FLAG>, such as HWAGENT_SSH_SOCKET.`,
		Example: `  hwagent serve
  hwagent serve --forwarding confirm --max-pin-cache-ttl 15m --upstream ~/.1password/agent.sock`,
		RunE: o.runE(func(cmd *cobra.Command) error { return serve(cmd.Context(), &o, givenFlags(cmd.Flags())) }),
	}
	o.serveFlags(cmd)
	return cmd
}

func serve(ctx context.Context, o *options, flags []string) error {
	logger := slog.New(slog.NewTextHandler(os.Stderr, nil))
	log.SetOutput(io.Discard) // x/crypto's agent logs there what we report ourselves
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // outlive whatever reads the log
	if err := harden.Process(); err != nil {
		return err
	}
	if _, err := exec.LookPath(o.pinentry); o.pinentry != "" && err != nil {
		return fmt.Errorf("--pinentry: %w", err)
	}
	prompter := prompt.New(o.pinentry, logger)
	defer prompter.Close()
	agent, err := pivagent.New(pivagent.Config{
		Prompter: prompter, Homes: o.homes, Logger: logger, DefaultTTL: o.ttl, MaxTTL: o.maxTTL, Forwarding: o.forwarding,
	})
	if err != nil {
		return err
	}
	defer agent.Close()

	activated, err := activatedSocket()
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	ended := make(chan error, 2)
	process := control.Process{Version: version(), PID: os.Getpid(), Flags: flags, Upstream: o.upstream, TshHomes: o.homes}
	if !o.sshOnly {
		// Behind systemd's socket, to exit would leave every ssh hanging on it.
		server, l, err := listenGRPC(o, agent, logger, activated != nil)
		if err != nil {
			return err
		}
		defer l.Close()
		process.GRPCSocket = l.Addr().String()
		go func() { ended <- server.Serve(ctx, l) }()
	}
	l := activated
	if l == nil {
		if l, err = listenSSH(o, logger); err != nil {
			return err
		}
	}
	defer l.Close()
	process.SSHSocket = l.Addr().String()
	handler := &control.Handler{Agent: agent, Process: process, Prompt: prompter.Method, Logger: logger}
	server := sshagent.NewServer(sshagent.Config{
		Agent: agent, Logger: logger, Upstream: o.upstream, KnownHosts: knownHosts(o.homes), Control: handler.Handle,
	})
	go func() { ended <- server.Serve(ctx, l) }()

	forget := func(reason string) {
		agent.ForgetPINs()
		logger.Info("forgot the PINs", "reason", reason)
	}
	logger.Info("ready", "ssh", process.SSHSocket, "grpc", process.GRPCSocket, "version", process.Version)
	_, _ = daemon.SdNotify(true, daemon.SdNotifyReady)
	go away.Watch(ctx, logger, forget)
	for {
		select {
		case <-hangups:
			forget("SIGHUP")
		case err := <-ended:
			return err
		case <-ctx.Done():
			return nil
		}
	}
}

func listenGRPC(o *options, agent *pivagent.Agent, logger *slog.Logger, patient bool) (*rpc.Server, net.Listener, error) {
	server, err := rpc.NewServer(agent)
	if err != nil {
		return nil, nil, err
	}
	l, err := socket.Listen(socket.Spec{Path: filepath.Join(o.agentDir, rpc.SocketName), OwnFolder: true, Files: server.Files(), Patient: patient, Logger: logger})
	return server, l, adviseInUse(err, "stop it (in Teleport Connect, set hardwareKeyAgent.enabled to false), or serve only ssh with --ssh-only")
}

// activatedSocket returns the SSH socket if systemd offers one, else nil.
func activatedSocket() (net.Listener, error) {
	offered, err := activation.Listeners()
	switch {
	case err != nil || len(offered) == 0:
		return nil, err
	case len(offered) == 1 && offered[0] != nil && offered[0].Addr().Network() == "unix":
		return offered[0], nil
	}
	return nil, errors.New("socket activation must pass exactly one Unix stream socket")
}

func listenSSH(o *options, logger *slog.Logger) (net.Listener, error) {
	standard, _ := socket.DefaultAgentPath()
	l, err := socket.ListenAgent(socket.Spec{Path: o.sshSocket, OwnFolder: o.sshSocket == standard, Logger: logger})
	return l, adviseInUse(err, "stop it, or choose another path with --ssh-socket")
}

func adviseInUse(err error, advice string) error {
	taken, inUse := errors.AsType[*socket.InUseError](err)
	if !inUse {
		return err
	}
	if taken.Owner.Is("hwagent") {
		advice = "hwagent is running already: see `hwagent status`; `hwagent uninstall` stops its service\notherwise, " + advice
	}
	return fmt.Errorf("%w\n%s", err, advice)
}

func knownHosts(homes []string) []string {
	files := []string{"/etc/ssh/ssh_known_hosts"}
	if home, err := os.UserHomeDir(); err == nil {
		files = append(files, filepath.Join(home, ".ssh", "known_hosts"))
	}
	for _, home := range homes {
		files = append(files, filepath.Join(home, "known_hosts"))
	}
	return files
}
