// Command hwagent lets ssh and tsh sign with the Teleport key on a YubiKey.
//
// It resolves host names with the system's resolver, so that it gets the same results as ssh.
//
//go:debug netdns=cgo
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"hwagent/internal/text"
)

// errReported makes hwagent exit with status 1 without a message. A command returns it if it has already
// printed the reason.
var errReported = errors.New("reported")

// A usageError makes hwagent exit with status 2, and point to the command's help.
type usageError struct{ error }

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// Cobra would print the version with a template, and linking text/template makes the program a quarter larger.
	if len(os.Args) == 2 && (os.Args[1] == "--version" || os.Args[1] == "-v") {
		fmt.Println("hwagent", version())
		return 0
	}
	if len(os.Args) > 1 && os.Args[1] == "-Y" {
		return runAsSSHKeygen(ctx, os.Args[1:])
	}
	root := newRootCommand()
	// Any error that occurs before this hook has succeeded is a usage error.
	isUsageValid := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := errors.Join(flagsFromEnvironment(cmd.Flags()), cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		isUsageValid = err == nil
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if !errors.Is(err, errReported) {
		printError(err)
	}
	if _, usage := errors.AsType[usageError](err); usage || !isUsageValid {
		fmt.Fprintf(os.Stderr, "see: %s --help\n", cmd.CommandPath())
		return 2
	}
	return 1
}

func printError(err error) {
	fmt.Fprintln(os.Stderr, "hwagent:", text.Lines(strings.TrimSpace(strings.ReplaceAll(err.Error(), "\t", "  "))))
}

// printWarning writes each line of a message to standard error, after the program's name.
func printWarning(cmd *cobra.Command, message string) {
	for line := range strings.Lines(text.Lines(message)) {
		cmd.PrintErrln("hwagent:", strings.TrimSuffix(line, "\n"))
	}
}

func newRootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	cobra.MousetrapHelpText = ""
	root := &cobra.Command{
		Use:   "hwagent",
		Short: "Use the Teleport key on your YubiKey from ssh and tsh, with one PIN prompt",
		Long: `hwagent lets ssh, git and Ansible use the Teleport key on your YubiKey. You enter your PIN once,
and hwagent caches it for these programs and for tsh, for as long as your cluster allows.
For the full manual, run "man hwagent".`,
		Example: `  hwagent install --ssh-config   # start the agent as a service, and set up ssh to use it
  hwagent login --proxy=teleport.example.com
  ssh root@node.example.com      # connect to "node" in the cluster "example.com"
  hwagent doctor                 # find out why something does not work`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.CompletionOptions.DisableDefaultCmd = true
	addGroup(root, "Everyday commands:",
		loginCommand(), hostsCommand(), statusCommand(), unlockCommand(), lockCommand(), doctorCommand())
	addGroup(root, "Installation:",
		installCommand(), uninstallCommand(), sshConfigCommand(), envCommand(), completionCommand(), serveCommand())
	addGroup(root, "YubiKey:", keyCommand(), setupCommand(), attestCommand(), checkCardCommand())
	const others = "Other commands:"
	addGroup(root, others, versionCommand())
	root.SetHelpCommandGroupID(others)

	// Only ssh runs these. The man page describes them.
	for _, cmd := range []*cobra.Command{routeCommand(), proxyCommand(), verifyHostCommand()} {
		cmd.Hidden = true
		root.AddCommand(cmd)
	}
	for _, cmd := range root.Commands() {
		if cmd.Args == nil {
			cmd.Args, cmd.ValidArgsFunction = noArguments, cobra.NoFileCompletions
		}
		for _, name := range []string{"serial", "pin-cache-ttl", "max-pin-cache-ttl"} {
			_ = cmd.RegisterFlagCompletionFunc(name, cobra.NoFileCompletions) // It fails if there is no such flag.
		}
		cmd.Flags().SortFlags = false
	}
	return root
}

// addGroup adds commands that the help lists under one title.
func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// noArguments rejects positional arguments. Unlike cobra.NoArgs, it does not quote the argument in its error,
// because that may be a PIN.
func noArguments(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("%s takes no arguments, only flags", cmd.Name())
	}
	return nil
}
