# shellcheck shell=sh
# Shared by the scripts, which source it from the top of the tree.

cache=${XDG_CACHE_HOME:-$HOME/.cache}/hwagent-dev
# shellcheck disable=SC2034 # for scripts/build and scripts/notices
build_tags=grpcnotrace

say() { printf '%s\n' "$*" >&2; }
die() { say "error: $*"; exit 1; }

# Prints $VERSION if it is set. Otherwise it derives a version from the last v* tag, or from the commit if there is no tag.
version() {
	if [ -n "${VERSION:-}" ]; then
		echo "$VERSION"
	elif tag=$(git describe --abbrev=7 --tags --match 'v[0-9]*' 2>/dev/null); then
		echo "${tag#v}" | sed 's/-\([0-9]*\)-g/+\1.g/'
	elif commit=$(git rev-parse --short=7 HEAD 2>/dev/null); then
		echo "0.0.0+$(git rev-list --count HEAD).g$commit"
	else
		echo 0.0.0
	fi
}

need_go() {
	command -v go >/dev/null || die "Go is not installed: see https://go.dev/dl/"
}

# Runs a command as root. sudo may ask for a password only on a terminal.
as_root() {
	if [ "$(id -u)" = 0 ]; then
		"$@"
	elif [ -t 0 ]; then
		sudo "$@"
	else
		sudo -n "$@"
	fi
}

can_be_root() {
	[ "$(id -u)" = 0 ] || { command -v sudo >/dev/null && as_root true 2>/dev/null; }
}

installed() { dpkg-query -W -f '${Status}\n' "$1" 2>/dev/null | grep -q 'ok installed'; }

# Prints the Debian packages among its arguments that are neither installed nor unpacked.
lacking() {
	for package; do
		installed "$package" || [ -e "$cache/unpacked/$package" ] || printf '%s ' "$package"
	done
}

# Runs a command, and shows its output only if it fails.
quietly() {
	output=$("$@" 2>&1 </dev/null) || die "$* failed:
$output"
}

apt_install() {
	say "Installing with apt-get: $*"
	as_root apt-get update -qq >/dev/null 2>&1 || say "apt-get update failed; going on with the lists that are there."
	quietly as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "$@"
}

# Gives apt-get package lists of its own in a folder, so that it needs no root and changes nothing
# on the machine. It runs with APT_CONFIG=FOLDER/apt.conf. Usage: private_apt FOLDER [SETTING...]
private_apt() {
	folder=$1
	shift
	mkdir -p "$folder/lists/partial" "$folder/debs/partial"
	# Use the machine's sources and proxies, but not its hooks, which expect root.
	apt-config dump | grep -Ei '^Acquire::(https?|ftp)::' >"$folder/apt.conf" || true
	cat >>"$folder/apt.conf" <<-END
		Dir::Etc::Parts "$folder/unpacked/none";
		Dir::State::Lists "$folder/lists";
		Dir::Cache "$folder";
		Dir::Cache::Archives "$folder/debs";
		Debug::NoLocking "true";
		$*
	END
	APT_CONFIG=$folder/apt.conf apt-get update -qq >/dev/null 2>&1 ||
		say "apt-get update failed; going on with the lists that are there."
}

# Unpacks Debian packages, and their missing dependencies, into the cache. It needs no root, and starts no service.
unpack() {
	say "Unpacking into $cache/root: $*"
	mkdir -p "$cache/root" "$cache/unpacked"
	wanted=$*
	private_apt "$cache"
	quietly env APT_CONFIG="$cache/apt.conf" apt-get install -y --download-only --no-install-recommends "$@"
	for deb in "$cache"/debs/*.deb; do
		[ -e "$deb" ] || continue
		dpkg-deb -x "$deb" "$cache/root"
		rm "$deb"
	done
	# Repair dangling symlinks, whose targets are either in the cache or installed on the system.
	find "$cache/root" -xtype l | while read -r link; do
		target=$(readlink "$link")
		case $target in /*) target=$cache/root$target ;; *) target=$(dirname "${link#"$cache/root"}")/$target ;; esac
		if [ -e "$target" ]; then ln -sf "$target" "$link"; fi
	done
	for package in $wanted; do : >"$cache/unpacked/$package"; done
}

# Sets up the environment so that the programs and libraries in the cache are found.
use_unpacked() {
	root=$cache/root
	[ -d "$root" ] && [ -z "${HWAGENT_TEST_ROOT:-}" ] || return 0
	export HWAGENT_TEST_ROOT="$root" PATH="$PATH:$root/usr/bin:$root/usr/sbin:$root/bin"
	libraries=$root/usr/lib/$(uname -m)-linux-gnu
	export LD_LIBRARY_PATH="$libraries:$libraries/systemd:$root/usr/lib:$root${libraries#"$root/usr"}${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
	if [ -e "$libraries/pkgconfig/libpcsclite.pc" ]; then
		export PKG_CONFIG_PATH="$libraries/pkgconfig" CGO_CFLAGS="-O2 -g -I$root/usr/include -I$root/usr/include/PCSC" CGO_LDFLAGS="-O2 -g -L$libraries"
	fi
	if [ -d "$root/usr/lib/python3" ]; then export HWAGENT_TEST_PYTHONPATH="$root/usr/lib/python3/dist-packages"; fi
}

# Installs the Debian packages that are missing, or unpacks them if root is not available.
# shellcheck disable=SC2086 # $missing is a list
need_packages() {
	if ! command -v apt-get >/dev/null; then
		say "This is not Debian or Ubuntu. Make sure that you have the likes of: $*"
		return
	fi
	missing=$(lacking "$@")
	if [ -n "$missing" ]; then
		if can_be_root; then apt_install $missing; else unpack $missing; fi
	fi
	use_unpacked
}

need_compiler() {
	need_go
	if ! command -v gcc >/dev/null && ! can_be_root; then
		die "a C compiler is missing, and only root can install one: apt-get install gcc libc6-dev"
	fi
	need_packages gcc libc6-dev pkgconf libpcsclite-dev
}

# Unpacks missing packages that must never be installed, since they would start a service.
# shellcheck disable=SC2086 # $missing is a list
need_unpacked() {
	command -v apt-get >/dev/null || return 0
	missing=$(lacking "$@")
	[ -z "$missing" ] || unpack $missing
	use_unpacked
}

# Unpacks another architecture's glibc and pcsc-lite into $cache/linux-ARCH/root, to link against and
# to run under qemu. The architecture is not added to dpkg. Usage: need_libraries_of ARCH
need_libraries_of() (
	folder=$cache/linux-$1
	[ ! -d "$folder/root" ] || return 0
	command -v apt-get >/dev/null || die "building for linux-$1 on this machine takes Debian's packages"
	say "Unpacking into $folder/root: the libraries for $1"
	private_apt "$folder" "APT::Architecture \"$1\"; APT::Architectures { \"$1\"; };"
	cd "$folder/debs" || exit
	quietly env APT_CONFIG="$folder/apt.conf" apt-get download "libc6:$1" "libpcsclite1:$1" "libpcsclite-dev:$1"
	for deb in *.deb; do
		dpkg-deb -x "$deb" "$folder/partial"
		rm "$deb"
	done
	mv "$folder/partial" "$folder/root"
)

# Gets what the virtual YubiKey and the test server need.
need_testbed() {
	need_compiler
	need_packages pcscd openssh-client libnss-wrapper
	need_unpacked openssh-server vsmartcard-vpcd # If installed, each would listen on the network.
	if [ "$(id -u)" = 0 ] && ! id sshd >/dev/null 2>&1; then
		say "Adding the system user sshd, without which sshd does not run as root."
		/usr/sbin/useradd --system --no-create-home --home-dir /run/sshd --shell /usr/sbin/nologin sshd
	fi
}

# Installs a program from conda-forge into the cache, and prints its folder. Usage: from_conda NAME VERSION
from_conda() {
	if [ ! -d "$cache/$1-$2/bin" ]; then
		say "Installing $1 $2 from conda-forge into $cache/$1-$2."
		quietly micromamba create --yes --root-prefix "$cache/mamba" --prefix "$cache/$1-$2" \
			--override-channels --channel conda-forge "$1=$2"
	fi
	echo "$cache/$1-$2/bin"
}

# Unpacks Debian 11's OpenSSH 8.4 into the cache, and prints its folder. It is the last release
# that lacks KnownHostsCommand. Its libcrypto is unpacked too, into the folder lib beside it.
old_openssh() (
	folder=$cache/openssh-8.4p1
	if [ ! -d "$folder/bin" ]; then
		say "Unpacking into $folder: openssh-client from Debian 11"
		mkdir -p "$folder"
		echo "deb http://deb.debian.org/debian bullseye main" >"$folder/sources.list"
		private_apt "$folder" "Dir::Etc::SourceList \"$folder/sources.list\"; Dir::Etc::SourceParts \"$folder/none\";"
		cd "$folder/debs" || exit
		quietly env APT_CONFIG="$folder/apt.conf" apt-get download openssh-client/bullseye libssl1.1/bullseye
		for deb in *.deb; do dpkg-deb -x "$deb" "$folder/root"; done
		ln -sfn "$folder/root/usr/lib/$(uname -m)-linux-gnu" "$folder/lib"
		ln -sfn "$folder/root/usr/bin" "$folder/bin"
	fi
	echo "$folder"
)

# Prints the path of a Go tool, built outside go.mod. Usage: go_tool NAME PACKAGE VERSION
go_tool() {
	if [ ! -x "$cache/$1-$3/$1" ]; then
		say "Building $1 $3 into $cache."
		quietly env GOBIN="$cache/$1-$3" go install "$2@$3"
	fi
	echo "$cache/$1-$3/$1"
}

# Puts the binary, manual page and completions under a prefix. Usage: stage PREFIX
stage() {
	mkdir -p "$1/bin" "$1/share/man/man1" "$1/share/bash-completion/completions" "$1/share/zsh/site-functions" "$1/share/fish/vendor_completions.d"
	scripts/build "$1/bin/hwagent"
	cp man/hwagent.1 "$1/share/man/man1/"
	"$1/bin/hwagent" completion bash >"$1/share/bash-completion/completions/hwagent"
	"$1/bin/hwagent" completion zsh >"$1/share/zsh/site-functions/_hwagent"
	"$1/bin/hwagent" completion fish >"$1/share/fish/vendor_completions.d/hwagent.fish"
}
