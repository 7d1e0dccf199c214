const { workspace } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = () => {
  const command = workspace.getConfiguration("edify").get("path");
  client = new LanguageClient("edify", "Edify", { command, args: ["lsp"] }, {
    documentSelector: [{ language: "edify" }],
    // A script's findings depend on edify.toml, and on which files the package has.
    synchronize: { fileEvents: workspace.createFileSystemWatcher("**/*") },
  });
  return client.start();
};

exports.deactivate = () => client?.stop();
