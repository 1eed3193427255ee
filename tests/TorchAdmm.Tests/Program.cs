using Microsoft.ML;
using TorchAdmm.Tests;

// Some things must happen in a process of their own, so this assembly is a program too.
switch (args)
{
    case ["predict", var pipeline]:
        var context = new MLContext();
        Console.Write(Pipelines.Predictions(context, Pipelines.Load(context, pipeline)));
        break;
    case ["write-fixtures", var folder]:
        foreach (string name in (string[])["plain", "inner", "local", "sparseloco"])
            SavedTraining.Write(name, Path.Combine(folder, name));
        break;
}
