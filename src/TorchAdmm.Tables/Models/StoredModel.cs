using System.Security.Cryptography;
using System.Text.Json;
using System.Text.Json.Serialization;

namespace TorchAdmm.Tables;

/// <summary>A model in a folder: its recipe in <c>model.json</c>, and its weights in <c>weights.dat</c> as TorchSharp saves them.</summary>
internal sealed record StoredModel(ModelRecipe Recipe, Model Model) : IDisposable
{
    private const int Version = 3;
    private const string ManifestName = "model.json";
    private const string WeightsName = "weights.dat";
    private const string Previous = ".previous";

    private static readonly JsonSerializerOptions Json = new()
    {
        PropertyNamingPolicy = JsonNamingPolicy.SnakeCaseLower,
        WriteIndented = true,
        DefaultIgnoreCondition = JsonIgnoreCondition.WhenWritingNull,
        Converters = { new JsonStringEnumConverter(JsonNamingPolicy.KebabCaseLower, allowIntegerValues: false) },
        RespectNullableAnnotations = true,
        RespectRequiredConstructorParameters = true,
    };

    public static IReadOnlyList<string> FileNames { get; } = [WeightsName, ManifestName];

    public static void Save(string folder, ModelRecipe recipe, Model model)
    {
        // The old weights stay until the new manifest is in place, so that one whole model exists at every moment.
        string weights = Path.Combine(folder, WeightsName);
        if (File.Exists(weights) && !File.Exists(weights + Previous))
            File.Move(weights, weights + Previous);
        AtomicFile.Write(weights, stream => model.save(new BinaryWriter(stream)));
        AtomicFile.Write(Path.Combine(folder, ManifestName), stream =>
            JsonSerializer.Serialize(stream, new Manifest(VersionOf(recipe), Hash(weights), recipe), Json)
        );
        File.Delete(weights + Previous);
    }

    public static StoredModel Load(string folder)
    {
        var manifest = ReadManifest(Path.Combine(folder, ManifestName));
        string path = Path.Combine(folder, WeightsName);
        string weights = new[] { path, path + Previous }.Where(File.Exists).FirstOrDefault(file => Hash(file) == manifest.WeightsSha256)
            ?? throw new InvalidDataException($"{path} is missing, damaged or another model's. Copy the whole folder again.");

        var model = manifest.Model.Build();
        try
        {
            using var scope = torch.NewDisposeScope();
            model.load(weights);
            model.eval();
            return new(manifest.Model with { AsInVersion1 = manifest.FormatVersion == 1 }, model);
        }
        catch (Exception e) when (e is ArgumentException or InvalidOperationException)
        {
            model.Dispose();
            throw new InvalidDataException($"{path} does not fit the model that {ManifestName} describes. Copy the whole folder again.", e);
        }
    }

    public void Dispose() => Model.Dispose();

    /// <summary>The earliest that says all of it, so that an earlier release reads what it can and refuses the rest.</summary>
    private static int VersionOf(ModelRecipe recipe) =>
        recipe switch
        {
            { AsInVersion1: true } => 1,
            { MissingCodes: null } when recipe.Schema.Features.All(column => column.LogUnit is null) => 2,
            _ => Version,
        };

    private static string Hash(string path)
    {
        using var file = File.OpenRead(path);
        return Convert.ToHexStringLower(SHA256.HashData(file));
    }

    private static Manifest ReadManifest(string path)
    {
        if (!File.Exists(path))
            throw new FileNotFoundException($"There is no {path}. Give the folder that train --out wrote.");
        if (new FileInfo(path).Length > 256_000_000)
            throw new InvalidDataException($"{path} is larger than the limit of 256 MB. Give the folder that train --out wrote.");
        try
        {
            byte[] bytes = File.ReadAllBytes(path);
            int? version = JsonSerializer.Deserialize<Versioned>(bytes, Json)?.FormatVersion;
            if (version is not (>= 1 and <= Version))
                throw new InvalidDataException(
                    $"{path} has format version {version}, and this release reads up to {Version}. Upgrade TorchAdmm."
                );
            return JsonSerializer.Deserialize<Manifest>(bytes, Json)!;
        }
        catch (JsonException e)
        {
            throw new InvalidDataException($"{path} is damaged near line {e.LineNumber + 1}. Copy the whole folder again.", e);
        }
    }

    private sealed record Versioned(int FormatVersion);

    private sealed record Manifest(int FormatVersion, string WeightsSha256, ModelRecipe Model);
}
