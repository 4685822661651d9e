# vagrant up, vagrant ssh, then: sudo /vagrant/run demo
#
# The box is Canonical's Ubuntu 22.04, for VirtualBox on x86-64. For another provider or processor,
# set NPS2_BOX to the address or path of a Debian or Ubuntu box, or to the name of one that you have.

BOX = ENV.fetch("NPS2_BOX", "https://cloud-images.ubuntu.com/jammy/current/jammy-server-cloudimg-amd64-vagrant.box")

Vagrant.configure("2") do |config|
  if BOX.include?("://") || File.file?(BOX)
    config.vm.box = File.basename(BOX, ".box")
    config.vm.box_url = BOX
  else
    config.vm.box = BOX
  end
  config.vm.hostname = "nps2"

  # rsync works under both providers, with no guest additions or NFS server. It copies one way,
  # and is told not to delete, so results written in the VM stay there.
  config.vm.synced_folder ".", "/vagrant", type: "rsync",
                          rsync__exclude: [".git/", ".venv*/"], rsync__args: ["--archive"]

  # The page listens on the VM's loopback. While `vagrant ssh` is open, this brings it to
  # http://localhost:8080/ on the host, and to nobody else.
  config.ssh.extra_args = ["-L", "127.0.0.1:8080:127.0.0.1:8080"]

  %w[virtualbox libvirt].each do |name|
    config.vm.provider name do |machine|
      machine.cpus = 2
      machine.memory = 4096
    end
  end

  # The virtual environment stays out of the synced folder.
  config.vm.provision "shell", inline: <<~SHELL
    grep -q NPS2_VENV /etc/environment || echo NPS2_VENV=/opt/nps2 >> /etc/environment
    grep -qs NPS2_VENV /etc/sudoers.d/nps2 ||
      echo 'Defaults env_keep += "NPS2_VENV"' > /etc/sudoers.d/nps2
    NPS2_VENV=/opt/nps2 bash /vagrant/run doctor
  SHELL
end
