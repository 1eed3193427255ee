using System.Text.Json;
using TorchAdmm.Nats;

namespace TorchAdmm.Cli;

/// <summary>What <c>deploy</c> gives one site: its keys, and in <c>site.json</c> the flags with which it trains.</summary>
/// <param name="folder">Where it is.</param>
internal sealed class SiteFolder(string folder)
{
    public const string Authority = "ca.pem";
    public const string Certificate = "cert.pem";
    public const string Key = "key.pem";

    private const string SealKey = "seal.key";
    private const string ManifestName = "site.json";
    private const int Version = 1;
    private const int MostBytes = 1 << 20;

    private const string Script = """
        #!/bin/sh
        # Short for torchadmm train --site THIS-FOLDER. Keep the folder private: key.pem is the site's identity,
        # and seal.key keeps the server from reading its messages.
        exec torchadmm train --site "$(dirname -- "$0")" "$@"
        """;

    private static readonly JsonSerializerOptions Json = new()
    {
        PropertyNamingPolicy = JsonNamingPolicy.SnakeCaseLower,
        WriteIndented = true,
        RespectNullableAnnotations = true,
    };

    /// <summary>Adds all but the certificates.</summary>
    public static void Fill(PrivateFolder site, string sealKey, string[] flags)
    {
        site.Write(SealKey, sealKey);
        site.Write(ManifestName, JsonSerializer.Serialize(new Manifest(Version, flags), Json));
        site.Write("train", Script, isProgram: true);
    }

    public string[] Flags()
    {
        var file = new FileInfo(Path.Combine(folder, ManifestName));
        if (!file.Exists)
            throw new FileNotFoundException(
                $"There is no {file}. Give --site a folder such as site-0 from deploy. One without that file starts by its script, train."
            );
        return (file.Length <= MostBytes ? TryRead(file) : null) switch
        {
            { FormatVersion: > Version and var later } => throw new InvalidDataException(
                $"{file} has format version {later}, and this release reads up to {Version}. Upgrade TorchAdmm."
            ),
            { Flags: { } flags } when Array.TrueForAll(flags, flag => flag is not null) => flags,
            _ => throw new InvalidDataException($"{file} is damaged. Copy the site's folder again."),
        };
    }

    public NatsPeerOptions WithKeys(NatsPeerOptions options) =>
        options with
        {
            CaFile = Path.Combine(folder, Authority),
            CertificateFile = Path.Combine(folder, Certificate),
            KeyFile = Path.Combine(folder, Key),
            SealKeyFile = options.SealKeyFile ?? Path.Combine(folder, SealKey),
        };

    private static Manifest? TryRead(FileInfo file)
    {
        try
        {
            return JsonSerializer.Deserialize<Manifest>(File.ReadAllText(file.FullName), Json);
        }
        catch (JsonException)
        {
            return null;
        }
    }

    private sealed record Manifest(int FormatVersion, string[]? Flags);
}
